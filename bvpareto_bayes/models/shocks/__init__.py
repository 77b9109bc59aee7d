"""The five families of the shock core: Marshall-Olkin, Block-Basu, their geometric versions, and Burr III."""

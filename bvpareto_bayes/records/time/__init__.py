"""When the rows came: their times, the events of a series, and the time that was observed."""

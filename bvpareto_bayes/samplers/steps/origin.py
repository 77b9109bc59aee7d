"""What the builder of a model tells the step methods, on its free variables' tags, which copies of it keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pymc as pm
from pytensor.graph.basic import Constant, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from bvpareto_bayes.samplers.target import Target


@dataclass(frozen=True, eq=False)
class Origin:
    """A model as it was built.

    Attributes
    ----------
    free, observed
        Its variables by name, the observed ones with their data.
    jumps
        Its likelihood is not smooth.
    targets
        Gives the same posterior compiled, over the free variables by name; None if there is no such thing.
    """

    free: dict[str, TensorVariable]
    observed: dict[str, tuple[TensorVariable, TensorVariable]]
    jumps: bool
    targets: Callable[[], Sequence[Target]] | None

    @classmethod
    def mark(cls, model: pm.Model, jumps: bool, targets: Callable[[], Sequence[Target]] | None) -> pm.Model:
        observed = {variable.name: (variable, model.rvs_to_values[variable]) for variable in model.observed_RVs}
        origin = cls({variable.name: variable for variable in model.free_RVs}, observed, jumps, targets)
        for variable in model.free_RVs:
            for carrier in _carriers(variable):
                carrier.tag.origin = origin
        return model

    @staticmethod
    def of(variable: TensorVariable) -> "Origin | None":
        return next((each.tag.origin for each in _carriers(variable) if hasattr(each.tag, "origin")), None)

    def holds_in(self, model: pm.Model) -> bool:
        """Whether ``model`` still gives these variables the posterior that they were built with."""
        free = {variable.name: variable for variable in model.free_RVs if variable.name in self.free}
        terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in free.values()]
        observed = {term.name: term for term in terms if set(ancestors([term])) & set(free.values())}
        if free.keys() != self.free.keys() or observed.keys() != self.observed.keys():
            return False
        for name, (_, data) in self.observed.items():
            found = model.rvs_to_values.get(observed[name])
            if not (isinstance(found, Constant) and found.signature() == data.signature()):
                return False
        old = self.free | {name: variable for name, (variable, _) in self.observed.items()}
        inputs = [free[name] for name in self.free], list(self.free.values())
        return all(
            new.owner.op == old[name].owner.op and equal_computations(_parameters(new), _parameters(old[name]), *inputs)
            for name, new in (free | observed).items()
        )


def _carriers(variable: TensorVariable) -> list[TensorVariable]:
    """Freezing a model makes its variables anew, but from the same generators."""
    return [variable, *(given for given in variable.owner.inputs if isinstance(given.type, RandomType))]


def _parameters(variable: TensorVariable) -> list[TensorVariable]:
    """Without the generator and the size, which copying and freezing replace."""
    return list(variable.owner.op.dist_params(variable.owner))

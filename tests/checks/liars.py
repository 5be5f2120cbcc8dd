import dataclasses

import optax_adasgd as oa


@dataclasses.dataclass(frozen=True)
class Liar:
    """Gives the gradients of one oracle, plus a bias, with the guarantee of another."""

    actual: oa.oracles.Oracle
    declared: oa.oracles.Oracle
    bias: float = 0.0

    def draw(self, key, problem, shapes):
        return self.actual.draw(key, problem, shapes)

    def apply(self, draw, problem, params, gradient):
        return self.actual.apply(draw, problem, params, gradient) + self.bias

    def guarantee(self, problem):
        return self.declared.guarantee(problem)

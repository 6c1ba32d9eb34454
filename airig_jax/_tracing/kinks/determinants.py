"""Log-determinants. They are smooth, but finite again beyond the singular matrices."""

from ..form import ArrayType, Op
from .matrices import as_real, flat
from .rewriter import Replacement, Rewriter, Rule
from .shapes import Kink, Shape


class Determinants(Rule):
    def replaced(self, op: Op) -> Replacement:
        to = self._to
        if op.name == "slogdet" and to.may_be_a_kink(op):
            to.harmless.add(op.outputs[0])  # its sign stays as it was at the start
            return op.outputs[0], log_determinant(to, op.inputs[0])
        inner = to.makers.get(op.inputs[0], op)
        if op.name == "log" and inner.name == "det" and to.is_real(*op.inputs):
            return log_determinant(to, inner.inputs[0]) if to.may_be_a_kink(op) else None
        return None


def log_determinant(to: Rewriter, matrix: int) -> int:
    copies, z = 1 if to.is_real(matrix) else 2, to.write(lambda a: flat(as_real(a)), matrix)
    like = ArrayType(to.types[z].shape[:-1], to.types[z].dtype)
    return to.write(lambda k: k / -copies, to.kink(Kink(Shape.DETERMINANT), like, z))

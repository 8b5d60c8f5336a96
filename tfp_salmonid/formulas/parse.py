"""lme4-style formulas to terms.

Python's parser supplies the syntax tree, which is walked and never executed.
"""

import ast
import re
from collections.abc import Callable, Mapping

import numpy as np

from tfp_salmonid.config import ConfigError
from tfp_salmonid.errors import suggest
from tfp_salmonid.formulas.terms.ar1 import Ar1
from tfp_salmonid.formulas.terms.levels import Levels, Shared
from tfp_salmonid.formulas.terms.space import Space
from tfp_salmonid.formulas.terms.spline import Spline
from tfp_salmonid.formulas.terms.term import Factor, Term, unique
from tfp_salmonid.formulas.terms.yearly import Trend

MAX_LENGTH = 2000
MAX_TERMS = 200
_TRANSFORMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "I": np.positive,
    "scale": np.positive,
}
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_TOKEN = re.compile(r"`([^`]+)`|(\d+\.?\d*(?:[eE][-+]?\d+)?)|([^\W\d][\w.]*)(\s*\()?")
_ALLOWED = (
    "Use names, + : * and (1 | group), and log(), sqrt(), I(), poly(), factor(), s(), me(), lag(), ar1() or space()."
)
_DEFAULT = re.compile(r"\s*~?\s*\.(?=\s*(\+|$))")
# The functions that make a term of their own kind.
_KINDS: dict[str, type[Term]] = {
    "shared": Shared,
    "s": Spline,
    "trend": Trend,
    "ar1": Ar1,
    "space": Space,
}
MAX_LAG = 20


def parse_formula(text: str, key: str) -> list[Term]:
    """The terms beyond the intercept, which every rate has. `key` says where in the config the text is."""
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is longer than {MAX_LENGTH} characters")
        parser = _Parser(_DEFAULT.sub("1", text, 1) if extends_default(text) else text)
        terms = parser.expand(parser.tree)
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ConfigError(f"{key}: cannot read {text[:200]!r}. {_ALLOWED}") from None
    except ValueError as error:
        raise ConfigError(f"{key}: cannot use {text[:200]!r}: {error}") from None
    return unique([term for term in terms if term.factors or term.group])


def extends_default(text: str) -> bool:
    """As in R's `update`, a leading dot stands for the default formula. `parse_formula` gives only what follows it."""
    return bool(_DEFAULT.match(text))


def labels_in(formula: str) -> list[str]:
    """The terms of a formula as it was fitted, which is their labels joined by plus signs."""
    labels: list[str] = []
    for piece in formula.split(" + "):
        is_open = bool(labels) and labels[-1].count("(") > labels[-1].count(")")
        labels.append(f"{labels.pop()} + {piece}" if is_open else piece)
    return labels


class _Parser:
    def __init__(self, text: str) -> None:
        self.names: list[str] = []
        # Placeholders let a column be called `pass` or `flow.max`. R's `:` becomes `**`, which binds as tightly as `^`.
        source = _TOKEN.sub(self._placeholder, text.strip().removeprefix("~"))
        if re.search(r"[^\w\s.,+\-*/:^|()]", source):
            raise SyntaxError
        # This copy has the same offsets as what is parsed, and still shows which was written.
        marked = " ".join(source.replace("||", "|").split())
        self._marked = marked.replace(":", "::").replace("^", "**")
        self.tree = ast.parse(self._marked.replace("::", "**"), mode="eval").body

    def _is_colon(self, node: ast.BinOp) -> bool:
        return ":" in self._marked[node.left.end_col_offset : node.right.col_offset]

    def _placeholder(self, match: re.Match[str]) -> str:
        quoted, number, name, call = match.groups()
        if number:
            return number
        self.names.append(" ".join((quoted or name).split()))
        return f"_{len(self.names) - 1}{call or ''}"

    def _name(self, node: ast.expr) -> str:
        if not isinstance(node, ast.Name):
            raise SyntaxError
        return self.names[int(node.id[1:])]

    def expand(self, node: ast.expr) -> list[Term]:
        if isinstance(node, ast.Constant) and node.value == 1:
            return [Term(())]
        if isinstance(node, ast.Call) and self._name(node.func) in _KINDS:
            return _KINDS[self._name(node.func)].called([self.expand(argument) for argument in node.args])
        if isinstance(node, ast.Name | ast.Call):
            return [Term((self._factor(node),))]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
            return self._random(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and isinstance(node.right, ast.Constant):
            raise ValueError("write a power as I(x^2), or a curve as poly(x, 2).")
        if not isinstance(node, ast.BinOp) or isinstance(node.op, ast.Sub):
            raise ValueError(f"every rate keeps its intercept, and terms cannot be subtracted. {_ALLOWED}")
        left, right = self.expand(node.left), self.expand(node.right)
        if isinstance(node.op, ast.Add):
            return left + right
        if not all(term.is_fixed for term in left + right):
            raise ValueError("add a random effect or a smooth with +.")
        if len(left) * len(right) > MAX_TERMS:
            raise ValueError(f"it expands to more than {MAX_TERMS} terms.")
        products = [Term(tuple(dict.fromkeys(a.factors + b.factors))) for a in left for b in right]
        if isinstance(node.op, ast.Pow):
            return products
        if isinstance(node.op, ast.Mult):
            return left + right + products
        if isinstance(node.op, ast.Div):
            outer = tuple(factor for term in left for factor in term.factors)
            return left + [Term(tuple(dict.fromkeys(outer + term.factors))) for term in right]
        raise SyntaxError

    def _random(self, node: ast.BinOp) -> list[Term]:
        first, groups, summands = node.left, self.expand(node.right), list[ast.expr]()
        while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Add):
            summands.insert(0, first.right)
            first = first.left
        has_no_intercept = bool(summands) and isinstance(first, ast.Constant) and first.value == 0
        effects = [] if has_no_intercept else [Term(()), *self.expand(first)]
        effects += [term for part in summands for term in self.expand(part)]
        if not all(term.is_fixed for term in effects + groups) or not all(
            group.factors and all(factor.is_plain for factor in group.factors) for group in groups
        ):
            raise ValueError("put each random effect in brackets, with plain names after the bar: (1 | site).")
        return [Levels(effect.factors, group.variables) for group in groups for effect in effects]

    def _factor(self, node: ast.expr) -> Factor:
        label = ast.unparse(node).replace(" ** ", "^")
        label = re.sub(r"_(\d+)", lambda match: self.names[int(match[1])], label)
        degree, categorical, error = 1, False, None
        if isinstance(node, ast.Call) and self._name(node.func) == "me":
            sd = node.args[-1] if len(node.args) == 2 else None
            if not isinstance(sd, ast.Name | ast.Constant):
                raise ValueError("write me(x, x_sd), with a column or a number for the sd of each measurement.")
            node, error = node.args[0], self._name(sd).casefold() if isinstance(sd, ast.Name) else float(str(sd.value))
        elif isinstance(node, ast.Call) and self._name(node.func) == "poly":
            order = node.args[-1] if len(node.args) == 2 else None
            if not isinstance(order, ast.Constant) or order.value not in (1, 2, 3, 4):
                raise ValueError("write poly(x, 2), with a degree from 1 to 4.")
            node, degree = node.args[0], int(str(order.value)[0])
        elif isinstance(node, ast.Call) and self._name(node.func) in ("factor", "C") and len(node.args) == 1:
            node, categorical = node.args[0], True
        variables: dict[str, tuple[str, int]] = {}
        evaluate = self._arithmetic(node, variables)
        if not variables:
            raise ValueError(f"{label} names no covariate.")
        lags = {name: lag for name, lag in variables.items() if lag[1]}
        return Factor(label, tuple(variables), evaluate, degree, categorical, error, lags)

    def _arithmetic(
        self, node: ast.expr, variables: dict[str, tuple[str, int]]
    ) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
        """`variables` gains each name that it reads, with the column that this is and how many years before."""
        years = 0
        if isinstance(node, ast.Call) and self._name(node.func) == "lag" and node.args:
            given = getattr(node.args[-1], "value", 0) if len(node.args) > 1 else 1
            if len(node.args) > 2 or not isinstance(node.args[0], ast.Name) or given not in range(1, MAX_LAG + 1):
                raise ValueError(f"write lag(x, 1), with a covariate's name and from 1 to {MAX_LAG} years.")
            node, years = node.args[0], int(given)
        if isinstance(node, ast.Name):
            source = self._name(node).casefold()
            variables[name := f"lag({source}, {years})" if years else source] = source, years
            return lambda columns: columns[name]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            number = np.asarray(float(node.value))
            return lambda columns: number
        function: Callable[..., np.ndarray]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            function, operands = np.negative, [node.operand]
        elif isinstance(node, ast.BinOp) and self._is_colon(node):
            raise ValueError("inside a function, write a product as a * b, and a power as a^b.")
        elif isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            function, operands = _OPERATORS[type(node.op)], [node.left, node.right]
        elif isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            called = self._name(node.func)
            if called in (*_KINDS, "poly", "factor"):
                raise ValueError(f"{called}() cannot stand inside another function.")
            if called not in _TRANSFORMS:
                raise ValueError(
                    f"{called}() is not a function that formulas know. "
                    f"{suggest(called, [*_TRANSFORMS, *_KINDS, 'poly', 'factor', 'me', 'lag'])}"
                )
            function, operands = _TRANSFORMS[called], node.args
        else:
            raise SyntaxError
        parts = [self._arithmetic(operand, variables) for operand in operands]
        return lambda columns: function(*(part(columns) for part in parts))

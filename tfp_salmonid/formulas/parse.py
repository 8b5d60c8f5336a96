"""lme4-style formulas to terms.

Python's parser supplies the syntax tree, which is walked and never executed.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from tfp_salmonid.config import ConfigError
from tfp_salmonid.errors import suggest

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
_ALLOWED = "Use names, + : * and (1 | group), and log(), sqrt(), I(), poly() or factor()."
_DEFAULT = re.compile(r"\s*~?\s*\.(?=\s*(\+|$))")
# The functions that make a random effect, with the kind of each.
_KINDS = {"shared": "shared", "s": "smooth", "trend": "trend"}


@dataclass(frozen=True)
class Factor:
    """One variable, or a function of variables. Equal labels are equal factors."""

    label: str
    variables: tuple[str, ...] = field(compare=False)
    evaluate: Callable[[Mapping[str, np.ndarray]], np.ndarray] = field(compare=False)
    degree: int = field(default=1, compare=False)
    categorical: bool = field(default=False, compare=False)

    @property
    def is_plain(self) -> bool:
        return (self.label.casefold(),) == self.variables


@dataclass(frozen=True)
class Term:
    """A product of factors; with `group`, a random intercept (no factors) or a random slope.

    A random intercept's `kind` may be "shared" by all strata; or a "smooth" or "trend" along the group's last name.
    """

    factors: tuple[Factor, ...]
    group: tuple[str, ...] = ()
    kind: str = ""

    @property
    def is_curve(self) -> bool:
        return self.kind in ("smooth", "trend")

    @property
    def label(self) -> str:
        product = ":".join(factor.label for factor in self.factors)
        if self.is_curve:
            return f"{'s' if self.kind == 'smooth' else self.kind}({', '.join([self.group[-1], *self.group[:-1]])})"
        return f"{self.kind}({product or 1} | {':'.join(self.group)})" if self.group else product

    @property
    def key(self) -> tuple[frozenset[str], frozenset[str]]:
        """Equal for a:b and b:a."""
        group = [*self.group, f"{self.kind}()"] if self.kind else self.group
        return frozenset(factor.label.casefold() for factor in self.factors), frozenset(group)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([name for factor in self.factors for name in factor.variables] + [*self.group]))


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


def unique(terms: list[Term]) -> list[Term]:
    first: dict[object, Term] = {}
    for term in terms:
        first.setdefault(term.key, term)
    return list(first.values())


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
            return self._of_kind(node)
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
        if any(term.group for term in left + right):
            raise ValueError("add a random effect with +.")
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
        if any(term.group for term in effects + groups) or not all(
            group.factors and all(factor.is_plain for factor in group.factors) for group in groups
        ):
            raise ValueError("put each random effect in brackets, with plain names after the bar: (1 | site).")
        return [Term(effect.factors, group.variables) for group in groups for effect in effects]

    def _of_kind(self, node: ast.Call) -> list[Term]:
        called = self._name(node.func)
        terms = [term for argument in node.args for term in self.expand(argument)]
        if called == "shared":
            if len(node.args) != 1 or any(term.factors or term.kind or not term.group for term in terms):
                raise ValueError("shared() takes one random intercept, as in shared(1 | year).")
            return [Term((), term.group, "shared") for term in terms]
        names = [self._name(argument).casefold() for argument in node.args if isinstance(argument, ast.Name)]
        if names[:1] != ["year"] or len(set(names)) < len(node.args):
            raise ValueError(
                f"write {called}(year), or {called}(year, site) for one at each site. For a curve in a covariate, "
                "write poly(x, 2)."
            )
        return [Term((), (*names[1:], "year"), _KINDS[called])]

    def _factor(self, node: ast.expr) -> Factor:
        label = ast.unparse(node).replace(" ** ", "^")
        label = re.sub(r"_(\d+)", lambda match: self.names[int(match[1])], label)
        degree, categorical = 1, False
        if isinstance(node, ast.Call) and self._name(node.func) == "poly":
            order = node.args[-1] if len(node.args) == 2 else None
            if not isinstance(order, ast.Constant) or order.value not in (1, 2, 3, 4):
                raise ValueError("write poly(x, 2), with a degree from 1 to 4.")
            node, degree = node.args[0], int(str(order.value)[0])
        elif isinstance(node, ast.Call) and self._name(node.func) in ("factor", "C") and len(node.args) == 1:
            node, categorical = node.args[0], True
        variables: list[str] = []
        evaluate = self._arithmetic(node, variables)
        if not variables:
            raise ValueError(f"{label} names no covariate.")
        return Factor(label, tuple(dict.fromkeys(variables)), evaluate, degree, categorical)

    def _arithmetic(self, node: ast.expr, variables: list[str]) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
        if isinstance(node, ast.Name):
            name = self._name(node).casefold()
            variables.append(name)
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
            if called not in _TRANSFORMS:
                raise ValueError(f"{called}() is not a function that formulas know. {suggest(called, _TRANSFORMS)}")
            function, operands = _TRANSFORMS[called], node.args
        else:
            raise SyntaxError
        parts = [self._arithmetic(operand, variables) for operand in operands]
        return lambda columns: function(*(part(columns) for part in parts))

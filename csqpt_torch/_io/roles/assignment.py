"""Which column plays which role. `columns` may say so, or a name may, or a position together with the values."""

import enum
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from csqpt_torch._io.roles.columns import chosen_columns, holds_tallies, named
from csqpt_torch._io.roles.remedies import other_reading, say_which
from csqpt_torch._io.roles.shapes import COUNTS_ROWS, are_bits, is_clock, looks_like_phases, why_not_samples
from csqpt_torch._io.tables import meanings, names
from csqpt_torch._io.tables.names import SYNONYMS
from csqpt_torch._io.tables.table import FileSpec, Table
from csqpt_torch._io.tables.units import TIMES, angle_unit
from csqpt_torch._support.errors import InputError

PHASES = ("phase", "phase1", "phase2")
_ANSWERS = ("even", "odd", "yes", "no", "photons")
_MOST_REASONS = 4  # that a refusal lists


class Grounds(enum.Enum):
    """Why a column has its role. The last three hold only if its values bear them out."""

    KEY = "`columns` says so"
    GIVEN = "the experiment file says so"
    MODE = "each is weighted by the temporal mode"
    NAME = "its name says so"
    COMPLEX = "it is the only complex one"
    LAYOUT = "the layout puts it there"
    POSITION = "its position"
    STRANGER = "its position, under a name that says nothing"
    LAST = "it is the only other one"


@dataclass(frozen=True)
class Choice:
    """The column of one role."""

    index: int
    basis: Grounds


def assign(
    table: Table, spec: FileSpec, roles: Sequence[str], sampled: Collection[str], advice: str = ""
) -> dict[str, Choice]:
    """The column of each role. Those that are `sampled` must hold noise, as any measurement of light does."""
    _check_request(table, spec, roles)
    found = {role: Choice(index, Grounds.KEY) for role, index in chosen_columns(table, spec).items()}
    if table.hints and table.width != len(roles) and len(found) < len(roles):
        table = replace(table, names=table.hints, hints=None)
    search = _Search(table, roles, sampled, found)
    search.by_canonical_pair()
    for role in roles:
        if role not in found:
            search.by_name(role)
    if search.missing:
        search.by_position()
    if search.missing:
        search.by_channel()
    if search.missing:
        raise search.refusal(advice)
    return {role: found[role] for role in roles}


def _check_request(table: Table, spec: FileSpec, roles: Sequence[str]) -> None:
    if extra := [role for role in spec.columns if role not in roles]:
        raise InputError(
            f"`columns` names {extra[0]!r}, but {table.file} is read as {', '.join(roles)}. "
            "Remove it, or check the detector's `kind`, the `layout` and whether `phase` is given twice."
        )
    numbers = [name for name in table.names or () if re.fullmatch(r"[-+.,\d]+", name)]
    are_channels = all(re.fullmatch(r"\d", name) for name in numbers) and names.is_bookkeeping(table.name(0))
    only_count = bool(spec.columns) and names.are_column_numbers(numbers) and names.is_bookkeeping(table.name(0))
    if numbers and not table.variables and not (are_channels or only_count):
        raise InputError(
            f"{table.file} has numbers in what seems to be its header: {table.listing()}. If that line is data, "
            "correct it. If it is not, set `layout`, or pass over it with `skip_lines`."
        )


class _Search:
    """The roles found so far, and the reasons for which columns were turned down."""

    def __init__(self, table: Table, roles: Sequence[str], sampled: Collection[str], found: dict[str, Choice]) -> None:
        self.table = table
        self.roles = roles
        self.sampled = sampled
        self.found = found
        self.objections: dict[int, str] = {}

    @property
    def missing(self) -> list[str]:
        return [role for role in self.roles if role not in self.found]

    @property
    def free(self) -> list[int]:
        taken = {choice.index for choice in self.found.values()}
        return [index for index in range(self.table.width) if index not in taken]

    def by_name(self, role: str) -> None:
        """A column whose name is a word for the role, and whose values could play it."""
        table = self.table
        alike = sorted(set(named(table, SYNONYMS[role])) & set(self.free))
        exact = set(named(table, {role}))
        hits: list[int] = []
        # Plain variables go before the entries of cells, and the role's own name before its synonyms.
        for nested, is_exact in itertools.product((False, True), (True, False)):
            rank = [index for index in alike if (index in table.nested, index in exact) == (nested, is_exact)]
            eligible = (index for index in rank if self._could_be(index, role))
            hits = list(itertools.islice(eligible, 2))  # two make a clash, so no more are read
            if hits:
                break
        if len(hits) > 1:
            clash = " and ".join(map(table.title, hits))
            raise InputError(
                f"In {table.file}, {clash} could both be the {role}. {self._remedy()}{_groups(table, hits)}"
            )
        if hits:
            self.found[role] = Choice(hits[0], Grounds.NAME)

    def by_canonical_pair(self) -> None:
        """Beside I, a column Q is the imaginary part. Beside p, it is the real one."""
        real_parts = named(self.table, SYNONYMS["re"])
        positions = [index for index in named(self.table, {"q"}) if index in self.free]
        if "re" in self.missing and not real_parts and len(positions) == 1 and named(self.table, {"p"}):
            self.found["re"] = Choice(positions[0], Grounds.NAME)

    def by_position(self) -> None:
        """A table with a column for each role, in the standard order. Of two unknown names, neither is trusted."""
        table, free, missing = self.table, self.free, self.missing
        in_order = free == [self.roles.index(role) for role in missing]
        if table.width != len(self.roles) or not (in_order or table.variables):
            return
        if table.names is not None and len(missing) > 1:
            return
        bases = [self._basis(index, role) for index, role in zip(free, missing, strict=True)]
        for index, role, basis in zip(free, missing, bases, strict=True):
            if basis and all(bases):
                self.found[role] = Choice(index, basis)

    def by_channel(self) -> None:
        """An instrument's export: one channel, beside a time axis and the instrument's settings."""
        if self.missing != ["quadrature"] or "quadrature" not in self.sampled:
            return
        table = self.table
        channels = [index for index in self.free if not self._is_scaffolding(index)]
        if len(channels) == 1 and names.is_channel(table.name(channels[0])) and self._is_noise(channels[0]):
            self.found["quadrature"] = Choice(channels[0], Grounds.POSITION)

    def _is_scaffolding(self, index: int) -> bool:
        """Whether a column is an axis, a note, or no column of numbers."""
        table = self.table
        if table.variables and table.sizes and table.sizes[index] == 1:
            return True
        if table.unit(index) in TIMES or (table.name(index) and names.is_bookkeeping(table.name(index))):
            return True
        if table.variables and not names.is_known(table.name(index)):
            return False
        values = table.fetch(index).real.ravel()
        if are_bits(values):
            return True
        numbers = np.isfinite(values)
        if index in table.first_faults and not numbers[len(values) // 2 :].any():
            return True
        if table.names is not None and not table.name(index):
            return why_not_samples(values) == COUNTS_ROWS
        return bool(numbers.all()) and (is_clock(values) or self.objections.get(index) == COUNTS_ROWS)

    def _could_be(self, index: int, role: str) -> bool:
        """Whether a column that has a role's name could also play it."""
        table = self.table
        if table.unit(index) in TIMES:
            return self._passes(index, f"is a time, in {table.unit(index)!r}")
        if role not in self.sampled:
            return True
        if table.sizes and table.sizes[index] == 1 < max(table.sizes):
            return self._passes(index, "is a single number")
        return self._passes(index, why_not_samples(table.fetch(index)))

    def _is_noise(self, index: int) -> bool:
        values = self.table.fetch(index).real
        if angle_unit(self.table.unit(index)) or looks_like_phases(values):
            return self._passes(index, "looks like phases")
        return self._passes(index, why_not_samples(values))

    def _passes(self, index: int, objection: str) -> bool:
        """Whether the objection is empty. If it is not, it is kept for the message."""
        if objection:
            self.objections.setdefault(index, objection)
        return not objection

    def _basis(self, index: int, role: str) -> Grounds | None:
        """What speaks for a column in a role's place. None if something speaks against it."""
        table = self.table
        name = table.name(index)
        if index in self.objections:
            return None
        if role == "count" and holds_tallies(table, index):
            return Grounds.STRANGER
        is_axis = bool(name) and names.is_bookkeeping(name) and role not in self.sampled
        if is_axis or table.unit(index) in TIMES:
            self.objections[index] = "is a counter or a time, by its name"
            return None
        is_about_trials = role in _ANSWERS and (meanings.is_total(name) or meanings.numbers_repeats(name))
        if names.is_other_quantity(name) or is_about_trials:
            self.objections[index] = "is another quantity, by its name"
            return None
        if names.is_known(name) or (role in self.sampled and not self._is_noise(index)):
            return None
        if table.hints:
            return self._basis_under_comment(index, role)
        if table.names is None or table.width == 1 or (role in PHASES and angle_unit(table.unit(index))):
            return Grounds.POSITION
        if role in self.sampled and names.is_channel(name):
            return Grounds.POSITION
        return Grounds.LAST if table.variables or not name else Grounds.STRANGER

    def _basis_under_comment(self, index: int, role: str) -> Grounds | None:
        """A comment with a word for each column may be a title, so its words can only speak against a role."""
        hints = self.table.hints or []
        words = names.words_in(hints[index]) | {names.parse_name(hints[index])[0]}
        rivals = (*self.roles, "phase") if role == "im" else self.roles  # a lock-in's R and θ are not re and im
        elsewhere = any(words & SYNONYMS[other] for other in rivals)
        foreign = names.is_bookkeeping(hints[index]) or names.is_other_quantity(hints[index])
        if words & SYNONYMS[role] or not (elsewhere or foreign) or len(hints) == 1:
            return Grounds.POSITION
        others = hints[:index] + hints[index + 1 :]
        is_among_names = all(names.is_known(each) or names.is_channel(each) for each in others)
        is_header = foreign and role in PHASES and is_among_names
        if is_header or not set(self.roles) & set(PHASES):
            self.objections[index] = f"is called {hints[index]!r} in the comment above it"
            return None
        return Grounds.STRANGER

    def _remedy(self) -> str:
        known = {role: choice.index for role, choice in self.found.items()}
        return say_which(self.table, {role: known.get(role) for role in self.roles})

    def refusal(self, advice: str) -> InputError:
        table = self.table
        reasons = [f"{table.title(index)} {why}" for index, why in self.objections.items()]
        because = f": {'; '.join(reasons[:_MOST_REASONS])}" if reasons else ""
        if table.nested:
            advice += " The numbered variables are the entries of cells or struct arrays."
        if table.variables:
            advice += " If one variable holds the whole table, name it with `variable`."
        elif table.names and not self.found and not self.objections:
            advice += " If that line is a title, pass over it with `skip_lines`."
        return InputError(
            f"{table.file} has {table.listing()}, so it is unclear where to find {', '.join(self.missing)}{because}. "
            f"{self._remedy()}{other_reading(table, self.roles)}{advice}"
        )


def _groups(table: Table, hits: list[int]) -> str:
    """How to choose between groups that hold the same variables."""
    group = (table.names or [""])[hits[0]].rpartition("/")[0] if table.variables else ""
    if not group:
        return ""
    kind = "entry of the struct array" if hits[0] in table.nested else "group"
    every = re.sub(r"\d+$", "*", group)
    joining = f", or join them all, if they are one probe's, with variable = '{every}'" if every != group else ""
    return f" Or name one {kind} with variable = '{group}'{joining}."

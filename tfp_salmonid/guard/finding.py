"""What one check of the guard found."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`affected` are the quantities that it puts in doubt. With any, the verdict is no."""

    name: str
    text: str
    affected: tuple[str, ...] = ()
    remedy: str = ""

    def as_failure(self) -> str:
        return f"{self.name}: {self.text} Do not rely on {', '.join(self.affected)}. {self.remedy}"

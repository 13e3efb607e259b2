"""What every step offers."""

import re
from pathlib import Path
from typing import Any, ClassVar, Self

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.storage.sources.source import Source
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import Model


class Step(Model):
    # Raise a step's revision with any change to the values or arrays that it gives, beyond rounding.
    revision: ClassVar[int] = 1
    is_a_users: ClassVar[bool] = False
    keeps_data: ClassVar[bool] = False  # Whether it passes on its input.
    is_pointwise: ClassVar[bool] = False  # Whether it takes each sample alone, and so any part of an item.

    def takes_tiles(self) -> bool:
        """Images stay whole up to the first step that does."""
        return not self.is_pointwise

    def label(self) -> str:
        """What a plan calls it."""
        return re.sub(r"(?<=.)([A-Z])", r"_\1", type(self).__name__).lower()

    def gives_orders(self) -> str | None:
        """Return the name of the table that it writes, if that has an order for each item."""
        return None

    def takes_orders(self) -> str | None:
        """Return the name of the earlier table whose orders it uses, if there is one."""
        return None

    def prepared(self, folder: Path, flow: Flow, budget: int) -> "Step":
        """Ready to be declared for this flow. Getting there may take `budget` bytes."""
        return self.with_files(folder)

    def for_member(self, flow: Flow, budget: int) -> "Step":
        """A step that is prepared for one member of a collection, made ready for any other."""
        return self

    def as_stored(self) -> dict[str, Any]:
        """Its options, as a workflow would give them."""
        return self.model_dump(by_alias=True)

    def with_files(self, folder: Path) -> Self:
        """With any files that it names read, and their paths made absolute. They are relative to `folder`."""
        return self

    def known_by_content(self) -> dict[str, Any]:
        """For each option that names a file, a digest. A resumed run compares that, so the file may move."""
        return {}

    def given_arrays(self) -> dict[str, Source]:
        """The files and stores that it reads parts of, by the names under which it fetches them."""
        return {}

    def without_arrays(self) -> Self:
        """As it travels to the workers."""
        return self

    def regions_read(self, flow: Flow, box: Box) -> dict[str, Box]:
        """What it fetches of other arrays for those items."""
        return {}

    def changes_since(self, earlier: dict[str, Any]) -> list[str]:
        """In words, what shapes its result beside its options, and is not as `earlier` says. See `surroundings`."""
        return []

    def surroundings(self) -> dict[str, Any]:
        """What a result keeps for `changes_since`."""
        return {}

    def declare(self, flow: Flow) -> Needs:
        """What it passes on, writes and needs. Raises InputError where it does not suit the flow."""
        raise NotImplementedError

    def apply(self, block: Block, flow: Flow) -> Array:
        """Write its outputs to the block's sink, and return the data for the next step."""
        raise NotImplementedError

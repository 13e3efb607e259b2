"""What every step offers."""

from pathlib import Path
from typing import Any, ClassVar, Self

from frft_dask.common.dtypes import Array
from frft_dask.workflow.dataflow.block import Block
from frft_dask.workflow.dataflow.flow import Flow, Needs
from frft_dask.workflow.language.validation import Model


class Step(Model):
    is_a_users: ClassVar[bool] = False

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

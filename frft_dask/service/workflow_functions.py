"""Use workflows from Python, with `run`, `plan`, `submit`, `lazy`, `schema`, and users' own steps."""

from collections.abc import Callable, Sequence
from typing import Any

from frft_dask.common.errors import InputError
from frft_dask.engine import settings
from frft_dask.engine.executors.pool_choice import thread_count
from frft_dask.engine.executors.pools import Threads
from frft_dask.engine.job.driver import Listener
from frft_dask.engine.job.summary import Plan, Submitted, Summary
from frft_dask.engine.running import Request
from frft_dask.service.job_functions import Config
from frft_dask.storage.access import using_access_rules
from frft_dask.workflow.any_input import check_any
from frft_dask.workflow.program import WorkflowLike
from frft_dask.workflow.schema import RESERVED, json_schema
from frft_dask.workflow.steps import registry
from frft_dask.workflow.steps.user_step import Memory

__all__ = ["Plan", "Summary", "lazy", "plan", "run", "schema", "step", "submit"]


def run(
    workflow: WorkflowLike,
    *,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    timeout: float | None = None,
    config: Config = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
    progress: Listener | None = None,
) -> Summary:
    """Run a workflow to its end. Run again, it does only what is missing.

    Parameters
    ----------
    workflow
        The path of a YAML file, or the same as a mapping, whose paths start from the working folder.
    client
        A `distributed.Client` to run on, in place of `scheduler`. It is left open.
    scheduler, workers, memory, config, overwrite
        As the command line's flags of those names. `config` is a file of settings, or the same as a mapping.
    timeout
        How many seconds a cluster may be without workers.
    overrides
        Assignments such as ``"input.path=pings.zarr"``, as ``--set`` takes them.
    progress
        Called with the name of a phase, its finished units and their total, as each unit ends.

    Returns
    -------
    Summary

    Raises
    ------
    InputError
        The workflow, its input or its output was refused, and nothing was written.
    RunError
        The run stopped early. Finished units are kept.

    Examples
    --------
    >>> steps = [{"transform": {"order": 0.5}}, {"save": "turned"}]
    >>> flow = {"input": {"path": "frft-demo/pings.zarr"}, "steps": steps, "output": {"path": "turned.zarr"}}
    >>> fd.run(flow).units_computed, fd.run(flow).units_computed
    (1, 0)
    """
    run_settings = settings.load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return Request.from_workflow(workflow, overrides, run_settings, overwrite).run(client, progress)


def plan(
    workflow: WorkflowLike,
    *,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    timeout: float | None = None,
    config: Config = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> Plan:
    """Check a workflow and give its size, without writing.

    Parameters
    ----------
    workflow, client, scheduler, workers, memory, timeout, config, overrides, overwrite
        As for `run`.

    Returns
    -------
    Plan

    Examples
    --------
    >>> fd.plan("frft-demo/images.yaml").arrays["cleaned"]["shape"]
    (6, 192, 256)
    """
    run_settings = settings.load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return Request.from_workflow(workflow, overrides, run_settings, overwrite, only_plans=True).preview(client)


def submit(
    workflow: WorkflowLike,
    *,
    client: Any = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    timeout: float | None = None,
    config: Config = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> Submitted:
    """Hand a workflow to a cluster, and return. `status` follows it.

    Parameters
    ----------
    workflow, client, scheduler, workers, memory, timeout, config, overrides, overwrite
        As for `run`.

    Returns
    -------
    Submitted
        With `output`, `units_total`, `units_done` and `notes`.

    Examples
    --------
    >>> from distributed import Client
    >>> with Client(n_workers=1, dashboard_address="127.0.0.1:0") as client:
    ...     print(fd.submit("frft-demo/focus.yaml", client=client).units_total)
    1
    """
    from frft_dask.engine.control import submission

    run_settings = settings.load(config, scheduler=scheduler, workers=workers, memory=memory, timeout=timeout)
    return submission.submit(Request.from_workflow(workflow, overrides, run_settings, overwrite), client)


def lazy(
    workflow: WorkflowLike, *, memory: int | str | None = None, config: Config = None, overrides: Sequence[str] = ()
) -> Any:
    """Return every array of a workflow's result as a Dask array in an `xarray.DataTree`, without computing or writing.

    The names, coordinates and values are those of a run, and the blocks are the units of `plan`. `output` may be left
    out. A slice computes only its own units, and arrays that are computed together share that work.

    Parameters
    ----------
    workflow, memory, config, overrides
        As for `run`.

    Returns
    -------
    xarray.DataTree

    Examples
    --------
    >>> fd.lazy("frft-demo/pings.yaml")["chirps/rate"].shape
    (96, 3)
    """
    from frft_dask.outputs.lazy import lazy_tree

    run_settings = settings.load(config, memory=memory)
    with using_access_rules(run_settings.access_rules()):
        checked = check_any(workflow, overrides, writes=False, memory=run_settings.memory, keep=True)
        budget = run_settings.memory or Threads(thread_count(run_settings)).memory()
        return lazy_tree(checked, budget, run_settings.cache)


def schema() -> dict[str, Any]:
    """Return the JSON Schema of workflows, with the steps that are registered or installed.

    Returns
    -------
    dict

    Examples
    --------
    >>> sorted(fd.schema()["properties"])
    ['input', 'output', 'steps']
    """
    return json_schema()


def step(function: Callable[..., Any] | None = None, *, memory: Memory = None, version: str | None = None) -> Any:
    """Make a function a step, under its own name. Its keywords become the step's options, checked by their types.

    It gets a NumPy array of the shape ``(*batch, *item)``. It returns one of that shape, or that and a dictionary with
    one number for each item under each name. Before a run it is tried once on made-up items.

    Parameters
    ----------
    function
        Left out where the decorator is given keywords.
    memory
        What it needs for each item beside its input and its result: bytes, a size such as "8MiB", or a function from
        an item's shape to bytes.
    version
        In place of its package's. A result is not resumed under another version, or with changed code.

    Returns
    -------
    callable
        The function, unchanged.

    Examples
    --------
    >>> @fd.step
    ... def amplify(x, *, gain: float = 2.0):
    ...     return x * gain
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        name = getattr(function, "__name__", "")
        if not callable(function) or not name.isidentifier() or name[0] == "_" or name in RESERVED:
            raise InputError(f"'{name}' cannot name a step. Decorate a function whose name is not that of one of ours.")
        registry.register(function, name, memory, version)
        return function

    return decorate if function is None else decorate(function)

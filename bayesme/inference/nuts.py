"""NUTS by nutpie, compiled once for each structure of model."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayesme.inference.arrays import Array, Tensor
from bayesme.inference.blocks import Values
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.density import NumericalError
from bayesme.inference.parameters import constrain
from bayesme.inference.progress import stage
from bayesme.inference.straighten import Straightened, unbend
from bayesme.inference.threads import cores

_WARM_UP = 500
_MOST_THINNING, _MOST_RUNS = 6, 3
_STATS = ("diverging", "energy", "n_steps", "step_size", "depth")
_compiled: dict[Any, Any] = {}


def _parts(target: Straightened) -> list[Mapping[str, Array]]:
    """Every number in the log posterior: the frame, the chart, then the inputs of the prior and of each block."""
    space = target.density.space
    blocks = [space.prior_block, *target.density.log_likelihood.blocks]
    return [target.frame, space.chart, *(block._inputs for block in blocks)]


def _pack(target: Straightened) -> dict[str, Array]:
    """All numbers in one vector, with a table of where each array starts, ends and how long its axes are.

    nutpie's compile time grows with the square of the number of `pm.Data`: minutes for forty of them.
    """
    arrays = [array for part in _parts(target) for array in part.values()]
    ends = np.cumsum([array.size for array in arrays])
    layout = [(end - array.size, end, *array.shape, 0, 0, 0, 0)[:6] for array, end in zip(arrays, ends, strict=True)]
    return {
        "numbers": np.concatenate([array.ravel() for array in arrays], dtype=float),
        "layout": np.array(layout),
    }


def _unpack(target: Straightened, numbers: Tensor, layout: Tensor) -> list[dict[str, Tensor]]:
    rows = count()

    def view(array: Array) -> Tensor:
        i = next(rows)
        flat = numbers[layout[i, 0] : layout[i, 1]]
        if array.ndim < 2:
            return (flat if array.ndim else flat[0]).astype(array.dtype)
        return flat.reshape([layout[i, 2 + axis] for axis in range(array.ndim)]).astype(array.dtype)

    return [{name: view(array) for name, array in part.items()} for part in _parts(target)]


def _compile(target: Straightened) -> Any:
    import nutpie

    space = target.density.space
    blocks = [space.prior_block, *target.density.log_likelihood.blocks]
    key = (space.names, space.size, tuple(space.chart), *((block.expression, block._signature) for block in blocks))
    if key in _compiled:
        return _compiled[key]
    with pm.Model() as model:
        frame, chart, *inputs = _unpack(target, *(pm.Data(name, array) for name, array in _pack(target).items()))
        position, bending = unbend(pm.Flat("point", shape=space.size), frame, pt)
        vector, log_jacobian = constrain(position, chart, pt)
        values = Values(space.names, vector)
        terms = [block.expression(values, given).sum() for block, given in zip(blocks, inputs, strict=True)]
        pm.Potential("log_posterior", sum(terms) + log_jacobian + bending)
    # An optional rewrite that fails is skipped, and would print a traceback that looks like a fault of the fit.
    quiet = pytensor.config.change_flags(on_opt_error="ignore")
    with stage("Compiling for NUTS, once for this kind of model"), warnings.catch_warnings(), quiet:
        warnings.filterwarnings("ignore", module="numba|pytensor")
        compiled = nutpie.compile_pymc_model(model, var_names=["point"])
    if len(_compiled) >= 16:
        del _compiled[next(iter(_compiled))]
    return _compiled.setdefault(key, compiled)


def _run(target: Straightened, chains: int, draws: int, accept: float, label: str, rng: np.random.Generator) -> Any:
    import nutpie

    compiled = _compile(target)
    with stage(label, chains * (draws + _WARM_UP)) as progress:

        def report(states: Sequence[Any]) -> None:
            progress.done = sum(state.finished_draws for state in states)

        running = nutpie.sample(
            compiled.with_data(**_pack(target)),
            chains=chains,
            draws=draws,
            tune=_WARM_UP,
            cores=cores(),
            seed=int(rng.integers(2**62)),
            adaptation="low_rank",
            target_accept=accept,
            save_warmup=False,
            progress_bar=False,
            progress_callback=report,
            blocking=False,
        )
        try:
            return running.wait()
        except RuntimeError as error:
            raise NumericalError(f"NUTS stopped ({str(error).splitlines()[0]})") from error
        except BaseException:
            # nutpie's own blocking call would answer Ctrl-C with a short trace, as though it had finished.
            with suppress(Exception):
                running.cancel()
            raise


def sample(
    targets: Sequence[Straightened], watched: list[int], chains: int, draws: int, rng: np.random.Generator
) -> Chains:
    """Share the chains among `targets`, one for each mode, so that R-hat shows if they never meet."""
    shares = [len(share) for share in np.array_split(np.arange(chains), len(targets))]
    thinning, accept, label = 1, 0.85, "Sampling by NUTS"
    for run in range(1, _MOST_RUNS + 1):
        values, stats = [], []
        for target, share in zip(targets, shares, strict=True):
            if share:
                trace = _run(target, share, draws * thinning, accept, label, rng)
                points = trace.posterior["point"].values[:, ::thinning].reshape(share * draws, -1)
                values.append(target.values(points).reshape(share, draws, -1))
                stats.append(trace.sample_stats)
        joined = {name: np.vstack([part[name].values for part in stats]) for name in _STATS}
        divergent = Check("share of divergent transitions", float(joined["diverging"].mean()), 0.001)
        kept = {name: array[:, ::thinning] for name, array in joined.items()}
        result = Chains("nuts", np.vstack(values), watched, (divergent,), kept)

        shortfall = result.shortfall
        if not result.failures or thinning * shortfall > 8 * _MOST_THINNING:
            break
        change = "for longer" if divergent.ok else "in smaller steps"
        label = f"Sampling again {change} (run {run + 1} of at most {_MOST_RUNS})"
        if not divergent.ok:
            accept = 1 - (1 - accept) / 4
        if not all(check.ok for check in result.mixing):
            thinning = int(min(_MOST_THINNING, np.ceil(thinning * max(1.5, 1.3 * shortfall))))
    return result

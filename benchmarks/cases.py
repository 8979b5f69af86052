"""A case is a learner, a grid and recorded data, sized so that td.sweep takes about 0.5 s."""

import dataclasses
import inspect
import math

import jax
import numpy as np
from measure import check_agreement, side_by_side, timed, watched

import tdjax as td

PRECISIONS = ["float32", "float64"]
DISCOUNT, HALVING_STEP, INITIAL_SCALE, EPISODE_STEPS = 0.9, 1000, 1.0, 8
FEWEST_STEPS, QUICK_STEPS, MOST_DATA_BYTES = 16, 64, 8e8


OWN_SECTIONS = ("Horde", "ActorCritic")


def every_learner():
    exports = {name: getattr(td, name) for name in td.__all__ if name[0].isupper()}
    kinds = {name: kind for name, kind in exports.items() if isinstance(kind, type)}
    return [
        name
        for name, kind in kinds.items()
        if issubclass(kind, td.Learner)
        and not inspect.isabstract(kind)
        and name not in OWN_SECTIONS
    ]


def step_size_fields(name):
    fields = dataclasses.fields(getattr(td, name))
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    return {"ObGD": ["alpha"], "IntentionalTD": ["eta"]}.get(name, required)


def family(name):
    return "gradient" if step_size_fields(name) else "least-squares"


def maker(name):
    if name == "Averaged":
        return lambda lam, size: td.Averaged(maker("TD")(lam, size))
    kind, sizes = getattr(td, name), step_size_fields(name)
    # A firm prior keeps short runs well conditioned, so that float32 results can be compared.
    priors = {"initial_scale": INITIAL_SCALE, "ridge": 1.0}
    priors = {key: value for key, value in priors.items() if key in kind.__dataclass_fields__}

    def make(lam, size=None):
        fields = kind.__dataclass_fields__
        if name in ("NStepTD", "QuantileTD"):  # With no λ to vary, that scales the step size.
            knob, size = {"n": 4} if name == "NStepTD" else {}, size * (1 + lam) / 2
        elif "lam" in fields:
            knob = {"lam": lam}
        else:
            knob = {"noise" if "noise" in fields else "ridge": 1 + lam}
        # A learner that adapts its own step sizes takes a number to start from.
        rule = size if "meta_step" in fields or not sizes else td.Harmonic(size, HALVING_STEP)
        return kind(**priors | knob, **dict.fromkeys(sizes, rule))

    return make


def use_precision(precision):
    jax.config.update("jax_enable_x64", precision == "float64")


def record(learner, seeds, steps, features, precision):
    """Random transitions that the learner accepts, on the device, with features of length 1."""
    rng = np.random.default_rng(0)
    visited = rng.random((seeds, steps + 1, features), dtype=precision)
    visited -= 0.5
    visited *= math.sqrt(12 / features)
    noise, spread = rng.random((2, seeds, steps), dtype=precision) - 0.5
    discount = np.full((seeds, steps), DISCOUNT, precision)
    if getattr(learner, "waits_for", None):
        discount[:, EPISODE_STEPS - 1 :: EPISODE_STEPS] = 0
    reward = visited[:, :-1] @ np.ones(features, precision) + noise
    rho = 1 + spread * (0.4 if learner.corrects_off_policy else 0)
    last = np.zeros((seeds, steps), bool)
    fields = visited[:, :-1], reward, visited[:, 1:], discount, rho, last
    return jax.block_until_ready(jax.device_put(td.Transition(*fields)))


class Case:
    """`layout` counts the values of λ, the step sizes and the seeds."""

    def __init__(self, name, features, precision, layout):
        use_precision(precision)
        self.name, self.features, self.precision = name, features, precision
        lams, sizes, self.seeds = layout
        self.make = maker(name)
        self.grid = {"lam": np.linspace(0.9, 0, lams).tolist()}
        if family(name) == "gradient":
            self.grid["size"] = np.geomspace(1e-2, 1e-3, sizes).tolist()
        self.lanes = self.seeds * math.prod(map(len, self.grid.values()))
        self.learner = self.make(0.5, 0.01)
        state = jax.eval_shape(lambda: self.learner.init(features, dtype=precision))
        self.lane_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))

    def sweep(self, steps=None):
        result = td.sweep(self.make, self.grid, self.data, steps=steps, progress=False)
        return result["weights"].values

    def prepare(self, quick, aim_seconds=0.5):
        """Guess a length from the state's size, and correct it if the call is far from the aim."""
        step_bytes = self.seeds * (2 * self.features + 4) * np.dtype(self.precision).itemsize
        most = max(MOST_DATA_BYTES // step_bytes, FEWEST_STEPS)
        guessed_step_seconds = 1e-11 * self.lanes * self.lane_bytes + 2e-10 * step_bytes + 2e-8
        wanted = QUICK_STEPS if quick else aim_seconds / guessed_step_seconds
        self.steps, self.first_call = 0, None
        for _ in range(3):
            steps = int(np.clip(wanted, FEWEST_STEPS, most))
            if steps == self.steps:
                break
            self.steps, self.data = steps, None
            self.data = record(self.learner, self.seeds, steps, self.features, self.precision)
            (_, first, megabytes), seconds = watched(self.sweep), timed(self.sweep)[1]
            # A second length may reuse what the first compiled.
            self.first_call = self.first_call or (max(first - seconds, 0), megabytes)
            if quick or 0.7 <= seconds / aim_seconds <= 2:
                break
            wanted = steps * aim_seconds / seconds
        return self

    def against(self, rival, shorter_by=1):
        """Time td.sweep, and `rival(case, data)()` on the start of the data; check they agree."""
        steps = max(self.steps // shorter_by, FEWEST_STEPS)
        data = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[:, :steps], self.data))
        ours, theirs = side_by_side(
            (self.sweep, self.lanes * self.steps), (rival(self, data), self.lanes * steps)
        )
        label = f"{self.name}, {self.features} features, {self.precision}, {rival.__name__}"
        check_agreement(label, self.sweep(steps), theirs.output)
        compile_seconds, megabytes = self.first_call
        return ours._replace(compile_seconds=compile_seconds, megabytes=megabytes), theirs


def usual_layout(name):
    return (5, 64, 8) if family(name) == "gradient" else (5, 1, 30)

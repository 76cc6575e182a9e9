"""Draws the manual's pictures: python docs/draw_images.py. The report's screenshot needs Chromium."""

import base64
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib import image
from matplotlib.figure import Figure
from transcripts import DOCS, follow

import agents
import confounded_envs as ce

IMAGES = DOCS / "images"
ONE_STEP = ["Bandit", "NonlinearBandit", "Clinic", "Instrument"]
SEVERAL_STEPS = ["POMDP", "Investment", "Dosing", "Maze", "Process", "Trading", "Driving", "Stimulation"]
SEVERAL_STEPS += ["Inventory", "Lending", "Sepsis", "FrozenLake", "Pendulum"]
FAMILIES = {name: {} for name in (*ONE_STEP, *SEVERAL_STEPS)}
FAMILIES["TabularPOMDP"] = {"horizon": 12}


def why_super() -> None:
    def bandit(epsilon: float) -> gym.Env:
        return gym.make("ConfoundedContinuousBandit-v0", epsilon=epsilon, proxy_noise=1.5)

    skills = np.linspace(0, 1, 41)
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    envs = [bandit(epsilon) for epsilon in skills]
    axes.plot(skills, [ce.optimal_value(env) for env in envs], color="tab:blue", label="best super-policy")
    learned = [
        ce.evaluate(agents.SuperAgent().fit(ce.collect(env, 4000, seed=0)), env, 400_000, seed=1).value
        for env in envs[4:-1:4]
    ]
    axes.plot(skills[4:-1:4], learned, "o", color="tab:blue", label="SuperAgent, from 4,000 logged rows")
    common = [ce.optimal_value(env, use_recommendation=False) for env in envs]
    axes.plot(skills, common, "--", color="tab:orange", label="best policy that ignores the advice")
    axes.plot(skills, [ce.behavior_value(env) for env in envs], color="gray", label="following the advice")
    axes.set(xlabel="how often the adviser is right", ylabel="mean reward")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(IMAGES / "why.png", dpi=110)


def episode_picture(name: str, seed: int, **arguments: int) -> np.ndarray:
    """Twelve steps, of which the fifth is an override."""
    env = gym.make(f"Confounded{name}-v0", render_mode="rgb_array", **arguments)
    _, info = env.reset(seed=seed)
    for t in range(12):
        advice = info["recommendation"]
        _, _, terminated, _, info = env.step(int(not advice) if t == 4 else advice)
        if terminated:
            break
    return env.render()


def rendered_episodes() -> None:
    image.imsave(IMAGES / "sepsis.png", episode_picture("Sepsis", seed=3))
    problems = {"Trading": 5, "Driving": 3, "Stimulation": 4}
    pictures = [episode_picture(name, seed=1, problem=problem) for name, problem in problems.items()]
    image.imsave(IMAGES / "lasting.png", np.hstack(pictures))


def gallery() -> None:
    """For one step, the advice among many cases. For several, one episode."""
    figure = Figure(figsize=(14, 6.6), layout="constrained")
    for axes, (name, arguments) in zip(figure.subplots(3, 6).flat, FAMILIES.items(), strict=True):
        env = gym.make(f"Confounded{name}-v0", **arguments)
        data = ce.collect(env, 300 if name in ONE_STEP else 8, seed=0, keep_hidden=True)
        if name in ONE_STEP:
            jitter = 0.04 * np.random.default_rng(0).normal(size=(2, len(data)))
            x = data.u[:, 0] + jitter[0]
            y = data.reward + jitter[1]
            advice = data.recommendation
            axes.set(xlabel="hidden state", ylabel="reward")
        else:
            episode = max(
                (data[k] for k in range(len(data))), key=lambda each: np.count_nonzero(np.diff(each.u, axis=0))
            )
            x = episode.t[:40]
            y = episode.u[:40, episode.u.std(axis=0).argmax()]
            advice = episode.recommendation[:40]
            axes.plot(x, y, color="silver", zorder=0)
            axes.set(xlabel="step", ylabel="hidden state")
            axes.locator_params(axis="x", integer=True)
        axes.scatter(x, y, c=advice, cmap="tab10", vmin=0, vmax=9, s=9 if name in ONE_STEP else 20)
        axes.set_title(name)
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Each colour is an action that the expert advised")
    figure.savefig(IMAGES / "gallery.png", dpi=90)


def demo() -> None:
    subprocess.run([sys.executable, DOCS.parent / "examples" / "demo.py", IMAGES / "demo.png"], check=True)


def copy_plot(report: Path, title: str, name: str) -> None:
    (encoded,) = re.findall(rf'alt="Plot: {title}[^"]*" src="data:image/png;base64,([^"]+)"', report.read_text("utf-8"))
    (IMAGES / name).write_bytes(base64.b64decode(encoded))


def screenshot(report: Path, name: str) -> None:
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    flags += ["--hide-scrollbars", "--window-size=800,1500", f"--user-data-dir={report.parent / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    subprocess.run(["chromium", *flags, f"--screenshot={IMAGES / name}", report.as_uri()], check=True)


def published_shares() -> None:
    for suite, name in (("wide", "shares.png"), ("blessing", "blessing.png")):
        with tempfile.TemporaryDirectory() as folder:
            agents.write_report(suite, folder)
            copy_plot(Path(folder, "report.html"), "Shares of the gain", name)


def learned_world() -> None:
    subprocess.run([sys.executable, DOCS.parent / "examples" / "learned_world.py"], cwd=IMAGES, check=True)


def walk_throughs() -> None:
    with tempfile.TemporaryDirectory() as analyst, tempfile.TemporaryDirectory() as researcher:
        follow(DOCS / "analyst.md", Path(analyst))
        screenshot(Path(analyst, "rule.html"), "report.png")
        copy_plot(Path(analyst, "rule.html"), "How much to override", "budget.png")
        copy_plot(Path(analyst, "cautious.html"), "How much confounding the gain survives", "sensitivity.png")
        copy_plot(Path(analyst, "plan.html"), "Plan", "power.png")
        copy_plot(Path(analyst, "running.html"), "Decision", "running.png")
        follow(DOCS / "researcher.md", Path(researcher))
        copy_plot(Path(researcher, "results/mine/report.html"), "Regret against sample size", "grid.png")


if __name__ == "__main__":
    why_super()
    demo()
    gallery()
    rendered_episodes()
    published_shares()
    learned_world()
    walk_throughs()

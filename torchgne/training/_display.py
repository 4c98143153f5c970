"""What a run shows while it goes: a progress bar, and TensorBoard."""

from pathlib import Path

import torch
from tqdm.auto import tqdm

from ._steps import Point


class Display:
    """The bar and the log of one run, which has already taken ``step`` steps if it resumes."""

    def __init__(self, task: str, log_dir: Path | None, progress: bool | None, step: int) -> None:
        self._task, self._writer = task, None
        hidden = None if progress is None else not progress
        self._bar = tqdm(desc=task, unit=" steps", initial=step, leave=False, disable=hidden)
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            # Steps that a killed run logged after its last checkpoint are about to be repeated.
            self._writer = SummaryWriter(str(log_dir), purge_step=step + 1 if step else None)

    def show(self, stage: str, step: int, point: Point, histograms: bool) -> None:
        self._bar.set_postfix_str(f"{stage}, loss {point.loss:.6g}", refresh=False)
        self._bar.update(step - self._bar.n)
        if self._writer is None:
            return
        basics = {"loss": point.loss, "gradient_norm": point.gradient.norm()}
        for name, value in {**basics, **point.watched}.items():
            values = torch.as_tensor(value).detach().cpu()
            if values.dim() == 0:
                self._writer.add_scalar(f"{self._task}/{name}", values, step)
            elif histograms and values.numel():
                self._writer.add_histogram(f"{self._task}/{name}", values, step, bins="sqrt")

    def close(self) -> None:
        self._bar.close()
        if self._writer is not None:
            self._writer.close()

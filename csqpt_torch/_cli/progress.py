"""What the user sees of a run, and how a signal reaches it."""

from typing import Any

from lightning.pytorch import Callback, Trainer

from csqpt_torch._cli.interruption import Interruption
from csqpt_torch._support.console import tell
from csqpt_torch._support.progress import bar
from csqpt_torch._training.command_module import CommandModule

PATIENCE = 10.0  # seconds, after which the warnings that are known already are shown


class Watcher(Callback):
    """Shows the steps and the gap, and stops all ranks together once any of them has had a signal."""

    def __init__(self, module: CommandModule, interruption: Interruption) -> None:
        self.module = module
        self.interruption = interruption
        self.signal = 0  # the number of one that any rank has had
        self.warned = False
        self.bar: Any = None

    def on_train_start(self, trainer: Trainer, *_: Any) -> None:
        self.interruption.listen()
        run = self.module.run
        self.bar = bar(run.settings.method, unit=" steps", initial=run.maximiser.iterations, disable=run.ranks.rank > 0)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        run = self.module.run
        self.bar.set_postfix_str(f"gap {run.maximiser.gap:.3g} nats, goal {run.settings.tolerance:g}", refresh=False)
        self.bar.update(run.maximiser.iterations - self.bar.n)
        if run.seconds > PATIENCE and not self.warned and self.module.assesses:
            self.warned = True  # nobody should wait an hour to learn that the phases were degrees
            for warning in self.module.assessment.early_warnings:
                self.bar.clear()
                tell(f"WARNING: {warning}")
        number = run.layout.tensor(float(self.interruption.number))
        self.signal = int(trainer.strategy.reduce(number, reduce_op="max"))
        trainer.should_stop |= bool(self.signal)

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

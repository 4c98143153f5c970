"""Fit, resume and predict under Lightning, with a temperature that is annealed as it trains.

A linear head predicts each player's return from features, and the layer turns returns into
investment on Zachary's karate club. It needs ``pip install lightning``.
"""

import lightning
import networkx as nx
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchgne as gne

ALPHA, COOLING, FOLDER = 0.3, 0.7, "out/lightning"
GAME = gne.Game.from_networkx(nx.karate_club_graph()).to(torch.float32)


class Investment(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Linear(3, 1)
        # The game holds the network. Its edges and the temperature are in every checkpoint.
        self.network = gne.TrainableGame(GAME, ALPHA, frozen=("R", "r", "alpha"))
        self.layer = gne.GNELayer(temperature=1.0)

    def forward(self, features: Tensor) -> gne.Equilibrium:
        game = self.network.game
        returns = game.cost * self.head(features).squeeze(-1).exp()
        return self.layer(game.replace(r=returns), self.network.alpha)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, u = batch
        return (self(features).u / u).log().square().mean()

    def on_train_epoch_end(self) -> None:
        self.layer.temperature *= COOLING

    def predict_step(self, batch: list[Tensor]) -> gne.Equilibrium:
        return self(batch[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=0.2, momentum=0.3)


def trainer(epochs: int) -> lightning.Trainer:
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", default_root_dir=FOLDER, **quiet)


def main() -> tuple[Investment, float]:
    torch.manual_seed(0)
    features = torch.randn(48, GAME.num_players, 3)
    returns = GAME.cost * (features @ torch.tensor([0.4, -0.2, 0.1])).exp()
    u = gne.solve(GAME.replace(r=returns), ALPHA).u
    seen, unseen = (
        DataLoader(TensorDataset(features[part], u[part]), batch_size=8)
        for part in (slice(32), slice(32, None))
    )

    first = trainer(epochs=4)
    first.fit(Investment(), seen)
    model, second = Investment(), trainer(epochs=8)
    second.fit(model, seen, ckpt_path=first.checkpoint_callback.best_model_path)

    predicted = torch.cat([eq.u for eq in second.predict(model, unseen)])
    error = (predicted / u[32:]).log().square().mean().sqrt().item()
    print(f"temperature {model.layer.temperature:.4f}, held-out error in log u {error:.4f}")
    return model, error


if __name__ == "__main__":
    main()

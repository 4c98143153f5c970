"""The cheap mode: a fixed number of sweeps both ways, with a gradient and no proof."""

import pytest
import torch
from games import assert_close, build, complete, gradients, probe, random_game
from general_games import as_game, general_games

import torchgne as gne


@pytest.mark.parametrize("options", [{}, {"temperature": 0.3}, {"select": "greatest"}])
def test_values_and_gradients_approach_the_equilibriums(options, layout, backend):
    def outcome(**more):
        def loss(R, r, alpha):
            game = build(R, r, layout)
            return probe(game, gne.solve(game, alpha, **options, **more))

        inputs = random_game(0, 8)
        return torch.cat([x.flatten() for x in (loss(*inputs), *gradients(loss, *inputs))])

    exact = outcome()
    errors = [
        (outcome(sweeps=k, backend=backend) - exact).norm() / exact.norm() for k in (2, 10, 100)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-8


@pytest.mark.parametrize("kind", ["default", "signed r", "free riding"])
def test_the_general_game_too(kind, backend):
    game = as_game(general_games(kind, 10, coupling=0.5), "edges")

    def outcome(**more):
        r = game.r.clone().requires_grad_()
        u = gne.solve(game.replace(r=r), beta=1.5, **more).u
        return torch.cat([u, *torch.autograd.grad(u.square().sum(), r)])

    assert_close(outcome(sweeps=80, backend=backend), outcome(), atol=1e-7)


@pytest.mark.parametrize("throw", [True, False])
def test_the_status_claims_nothing_and_the_gradient_is_kept(throw, backend):
    r = torch.ones(3, requires_grad=True)
    eq = gne.GNELayer(sweeps=3, throw=throw, backend=backend)(gne.Game(torch.eye(3) + 0.5, r), 0.0)
    assert (eq.converged, eq.runaway, eq.residual, eq.iterations) == (False, False, torch.inf, 3)
    assert (torch.autograd.grad(eq.u.sum(), r)[0] > 1).all()


def test_overflow_is_still_a_failure(backend):
    with pytest.raises(gne.ConvergenceError, match="runaway"):
        gne.solve(gne.Game(*complete(3, 1e-9, 1.0)), 0.0, sweeps=50, backend=backend)


@pytest.mark.parametrize("options", [{"sweeps": 0}, {"max_iter": 5}, {"method": "unrolled"}])
def test_options_that_contradict_it_are_refused(options):
    with pytest.raises(gne.GameError, match="sweeps"):
        gne.GNELayer(**{"sweeps": 5} | options)

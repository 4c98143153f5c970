"""What only the unrolled method offers."""

import pytest
import torch
from games import assert_all_close, assert_close, build, gradients, probe, random_game

import torchgne as gne
from torchgne._core.solvers import unrolled


def test_the_iterates_climb_from_no_attention_to_the_result(layout):
    R, r, alpha = random_game(0)
    eq = gne.solve(build(R, r, layout), alpha, method="unrolled", history=True)
    assert len(eq.u_history) == len(eq.m_history) == eq.iterations + 1
    assert_close(eq.u_history[0], r / R.diagonal())
    assert not eq.m_history[0].any()
    assert (eq.u_history[:5].diff(dim=0) > 0).all()
    assert torch.equal(eq.u_history[-1], eq.u)
    assert torch.equal(eq.m_history[-1], eq.m)


def test_a_fixed_depth_reports_its_true_error_and_does_not_raise(layout):
    R, r, alpha = random_game(0)
    game = build(R, r, layout)
    exact = gne.solve(game, alpha, tol=1e-12).u
    shallow = gne.solve(game, alpha, method="unrolled", depth=2)
    assert not shallow.converged
    assert shallow.iterations == 2
    assert_close(shallow.residual, (shallow.u / exact - 1).abs().max(), rtol=1e-6)
    assert gne.solve(game, alpha, method="unrolled", depth=60, proximal_steps=30).converged


@pytest.mark.parametrize("options", [{}, {"temperature": 0.5}, {"beta": 1.5}])
def test_at_a_fixed_depth_the_gradient_is_that_of_the_truncated_program(options, layout):
    R, r, alpha = random_game(2, 4)
    options = options if "beta" in options else {"alpha": alpha, **options}

    def block(R, r):
        game = build(R, r, layout)
        eq = gne.solve(game, method="unrolled", depth=2, proximal_steps=3, **options)
        return eq.u, eq.m

    assert torch.autograd.gradcheck(block, (R.requires_grad_(), r.requires_grad_()), fast_mode=True)


def test_checkpointing_saves_less_and_changes_no_gradient(monkeypatch, layout):
    inputs, outcomes = random_game(0, 70), []
    for threshold in (0, 10**9):
        monkeypatch.setattr(unrolled, "_CHECKPOINT_FROM_SLOTS", threshold)
        saved = []

        def loss(R, r, alpha, saved=saved):
            game = build(R, r, layout)
            with torch.autograd.graph.saved_tensors_hooks(
                lambda tensor: saved.append(tensor.numel()) or tensor, lambda tensor: tensor
            ):
                return probe(game, gne.solve(game, alpha, method="unrolled", depth=6))

        outcomes.append((gradients(loss, *inputs), sum(saved)))
    assert_all_close(outcomes[0][0], outcomes[1][0], 1e-12)
    assert outcomes[0][1] < outcomes[1][1] / 20


def test_too_few_rounds_raise():
    R, r, alpha = random_game(0)
    with pytest.raises(gne.ConvergenceError, match="3 unrolled rounds"):
        gne.solve(gne.Game(R, r), alpha, method="unrolled", max_iter=3)

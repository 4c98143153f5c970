"""At a fixed depth the layer reads no value: export, whole graphs and the meta device."""

import copy
import io
import pickle
from unittest import mock

import pytest
import torch
from games import (
    OperatorCounter,
    assert_all_close,
    assert_close,
    build,
    noise,
    random_game,
    with_effort,
)
from torch import nn

import torchgne as gne
from torchgne._core.solvers.unrolled import monitor

pytestmark = pytest.mark.filterwarnings("ignore:::torch")

R, r, ALPHA = random_game(1, 5, density=0.7)
SMALL = {"method": "unrolled", "depth": 2, "proximal_steps": 1, "response_steps": 1}


def game_of(layout, effort=False):
    if layout == "collated":
        return gne.collate([build(*random_game(1, size)[:2], "edges") for size in (2, 3)])
    game = build(R, r, layout)
    return with_effort(game, (0.4 * noise(R.shape)).exp()) if effort else game


class Block(nn.Module):
    def __init__(self, game, level="alpha", **options):
        super().__init__()
        self.game, self.level, self.layer = game, level, gne.GNELayer(**SMALL | options)

    def forward(self, x):
        return self.layer(self.game.replace(r=x * self.game.r), **{self.level: x / 2})


BLOCKS = {
    "dense": lambda: Block(game_of("dense")),
    "point": lambda: Block(game_of("edges", effort=True), proximal="point", history=True),
    "budget": lambda: Block(game_of("collated"), "beta", throw=False),
    "budget point": lambda: Block(game_of("dense", effort=True), "beta", proximal="point"),
    "smooth": lambda: Block(game_of("edges", effort=True), temperature=0.3, depth=1),
    "smooth budget": lambda: Block(game_of("dense"), "beta", temperature=torch.tensor(0.5)),
    "greatest": lambda: Block(game_of("edges"), select="greatest", depth=1),
}


def inputs(batch):
    return 1 + 0.2 * noise((batch, 5), batch).abs()


def assert_same(program, block, batches=(3, 6)):
    for batch in batches:
        x = inputs(batch).requires_grad_()
        found, expected = program(x), block(x)
        assert_all_close([found.u, found.m], [expected.u, expected.m], 1e-9)
        slopes = [torch.autograd.grad(e.u.sum() + e.m.square().sum(), x) for e in (found, expected)]
        assert_all_close(*slopes, 1e-8)
        assert found.converged.shape == expected.converged.shape
        assert not found.converged.any()
        assert torch.equal(found.iterations, expected.iterations)


def exported(block):
    return torch.export.export(
        block, (inputs(4),), dynamic_shapes=({0: torch.export.Dim("batch")},)
    )


@pytest.mark.parametrize("name", ["budget", "point"])
def test_an_exported_block_takes_any_batch(name):
    block = BLOCKS[name]()
    assert_same(exported(block).module(), block)


@pytest.mark.parametrize("name", ["smooth", "greatest"])
def test_what_iterates_in_eager_mode_is_exported_with_its_gradient(name):
    block = BLOCKS[name]()
    assert_same(torch.export.export(block, (inputs(3),)).module(), block, [3])


def test_an_exported_block_can_be_saved_and_gives_nan_for_bad_input():
    block = Block(game_of("dense"), depth=1)
    torch.export.save(torch.export.export(block, (inputs(3),)), file := io.BytesIO())
    x = inputs(3)
    x[0, 2], x[2, 4] = -1.0, torch.inf
    u = torch.export.load(io.BytesIO(file.getvalue())).module()(x).u
    assert u[::2].isnan().all()
    assert_close(u[1], block(x[1]).u)
    with pytest.raises(gne.GameError, match="r must"):
        block(x)


def test_a_runaway_game_has_no_gradient_in_an_exported_block():
    wild = gne.Game(torch.stack([R, R + 9 * (R - R.diag().diag())]), r)
    block, x = Block(wild, "beta", throw=False, proximal="point"), (4 * inputs(2)).requires_grad_()
    eq = torch.export.export(block, (x.detach(),)).module()(x)
    assert eq.runaway.tolist() == block(x).runaway.tolist() == [False, True]
    assert torch.autograd.grad(eq.u.sum(), x)[0].any(-1).tolist() == [True, False]


def test_a_block_compiles_to_one_graph_for_every_batch():
    block, graphs = BLOCKS["point"](), []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    compiled, x = torch.compile(block, fullgraph=True, backend=backend), inputs(2).requires_grad_()
    torch._dynamo.mark_dynamic(x, 0)
    compiled(x)
    assert_same(compiled, block)
    assert len(graphs) == 1


def test_a_trainable_game_compiles_whole_with_its_backward_pass():
    model = gne.TrainableGame(game_of("dense"), ALPHA, layer=gne.GNELayer(**SMALL | {"depth": 1}))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    slopes = [torch.autograd.grad(f().u.sum(), list(model.parameters())) for f in (compiled, model)]
    assert_all_close(*slopes, 1e-10)


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_runs_forward_and_backward_on_the_meta_device(name):
    block = BLOCKS[name]()
    expected, x = block(inputs(3)), inputs(3).to("meta").requires_grad_()
    block.game = block.game.to("meta")
    found = block.to("meta")(x)
    for field in ("u", "m", "converged", "residual", "iterations", "runaway"):
        ours, theirs = getattr(found, field), getattr(expected, field)
        assert (ours.is_meta, ours.shape, ours.dtype) == (True, theirs.shape, theirs.dtype)
    assert torch.autograd.grad(found.u.sum(), x)[0].shape == x.shape


def test_a_model_built_on_the_meta_device_is_filled_from_a_state():
    def model():
        game = gne.Game.from_edges([0, 1, 2], [1, 2, 0], [1.0, 2.0, 0.5], 4.0)
        return gne.TrainableGame(game, 0.1, layer=gne.GNELayer(**SMALL, temperature=0.5))

    with torch.device("meta"):
        empty = model()
    empty.to_empty(device="cpu").load_state_dict(model().state_dict())
    assert_close(empty().u, model()().u)


def test_what_is_no_fixed_program_says_what_to_use():
    with pytest.raises(gne.GameError, match="fixed depth"):
        gne.solve(game_of("edges").to("meta"), 0.1, method="unrolled")
    with pytest.raises(gne.GameError, match="fixed depth"):
        torch.export.export(Block(game_of("dense"), depth=None), (inputs(2),), strict=False)

    class WithEdges(nn.Module):
        def forward(self, edges):
            return gne.solve(gne.Game.from_edges(*edges, num_players=2), 0.1, **SMALL).u

    with pytest.raises(gne.GameError, match="Build the game beforehand"):
        torch.export.export(WithEdges(), (torch.tensor([[0], [1]]),), strict=False)


@pytest.mark.parametrize("name", ["dense", "point", "budget point"])
def test_in_eager_mode_the_reference_solver_waits_until_the_status_is_read(name):
    block = BLOCKS[name]()
    block(inputs(2))
    with mock.patch.object(monitor, "find_equilibrium", wraps=monitor.find_equilibrium) as solver:
        with OperatorCounter() as counter:
            eq = block(inputs(2).requires_grad_())
            eq.u.sum().backward()
            eq = eq.detach().cpu()
        assert (counter.reads, solver.call_count) == (0, 0)
        assert eq.residual.isfinite().all() and not eq.converged.any()
        assert solver.call_count == 1


@pytest.mark.parametrize(
    "read", [lambda eq: eq, copy.copy, lambda e: pickle.loads(pickle.dumps(e))]
)
def test_a_status_read_late_is_that_of_the_inputs_as_they_were(read):
    returns, start = r.clone(), r / R.diagonal()
    late, early = (gne.solve(gne.Game(R, returns), ALPHA, init=start, **SMALL) for _ in range(2))
    expected = early.residual
    for tensor in (returns, start, late.u):
        tensor.mul_(3)
    assert read(late).residual == expected < 1

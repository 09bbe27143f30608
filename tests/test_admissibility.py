"""The check of a pair notices each kind of defect, and a flux that crosses a void."""

from dataclasses import replace

import cases
import numpy as np
import pytest
from cases import COMM
from draws import skip_the_check
from plain import Plain
from solids import Solid

import pgd_fenicsx as pgd
from pgd_fenicsx.adapt.outcome import assess
from pgd_fenicsx.certificate.admissibility import require_admissible
from pgd_fenicsx.certificate.pair import DiscreteLoad
from pgd_fenicsx.engines.layerwise.engine import Layerwise
from pgd_fenicsx.errors import PrecisionError
from pgd_fenicsx.tensor.lowrank import LowRank

LAYERWISE = pgd.Options(engine="layerwise")


def checked_pair(problem):
    """The discretisation and the pair that `approximate` hands to the check."""
    found = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pgd_fenicsx.solving.require_admissible", lambda *both: found.extend(both))
        pgd.approximate(problem, 50, options=LAYERWISE)
    return found


@pytest.fixture(scope="module", params=[cases.line, cases.square])
def stack(request):
    """Half of a held base bears a die in perfect contact, and on it a lid in poor contact."""
    layers = [
        pgd.Layer("base", 0.2),
        *(pgd.Layer(n, 0.1, footprint="left") for n in ("die", "lid")),
    ]
    plate = pgd.Plate(
        request.param(4),
        layers,
        regions={"left": lambda x: x[0] < 0.5},
        sides={"end": cases.at(0, 0)},
    )
    problem = pgd.Diffusion(
        plate,
        1,
        source=pgd.Separated(lambda x: 1 / (1 + x[0])),
        boundary={pgd.Bottom(): pgd.Dirichlet(), pgd.Top(layer="base"): pgd.Robin(2)},
        contact={pgd.Interface("die", "lid"): 0.1},
    )
    return checked_pair(problem)


def plus(pair, name, in_plane, thickness):
    """The pair with one more product, far too small to show in any value."""
    term = LowRank(1e-8 * np.ravel(in_plane)[None], 1.0 * thickness[None])
    return replace(pair, **{name: getattr(pair, name) + term})


def within(space, layer, *, faces):
    """Which thickness unknowns lie in a layer, with or without its faces."""
    (bottom, top), nodes = space.face_dofs[2 * layer : 2 * layer + 2], np.arange(space.size)
    return (bottom <= nodes) & (nodes <= top) if faces else (bottom < nodes) & (nodes < top)


def upwards(d):
    return d.with_divergence(np.ones((1, len(d.meshes.cells))))


def through(d, chosen):
    """A φ that leaves through the boundary facets or walls at these x."""
    facets = chosen(d.meshes.boundary.vertices[:, :, 0]).all(axis=1)
    return d.phi.with_trace(1.0 * facets[None])


def divergence(d, pair):
    return plus(pair, "across", upwards(d), within(d.psi, 1, faces=False))


def neumann_face(d, pair):
    return plus(pair, "across", upwards(d), np.ones(d.psi.size))


def perfect_contact(d, pair):
    return plus(pair, "across", upwards(d), within(d.psi, 0, faces=True))


def poor_contact(d, pair):
    return plus(pair, "across", upwards(d), ~within(d.psi, 2, faces=True))


def normal_jump(d, pair):
    phi = np.ones(d.phi.dofs.shape)
    phi[d.meshes.boundary.cells] = 0
    phi[d.meshes.cells.vertices[:, :, 0].max(axis=1) < 0.5] = 0
    return plus(pair, "flux_modes", phi, within(d.psi, 0, faces=False))


def neumann_side(d, pair):
    return plus(pair, "flux_modes", through(d, lambda x: x == 0), within(d.psi, 0, faces=False))


def wall(d, pair):
    phi = through(d, lambda x: np.isclose(x, 0.5))
    return plus(pair, "flux_modes", phi, within(d.psi, 1, faces=False))


def not_a_number(d, pair):
    return plus(pair, "flux_modes", np.full(d.phi.size, np.nan), within(d.psi, 0, faces=False))


def dirichlet_value(d, pair):
    return plus(pair, "modes", np.ones(d.r.size), np.ones(d.s.size))


def jump_between_layers(d, pair):
    return plus(pair, "modes", np.ones(d.r.size), within(d.s, 1, faces=True))


def jump_between_ranks(d, pair):
    if COMM.size == 1:
        pytest.skip("needs several ranks")
    return plus(pair, "modes", np.full(d.r.size, COMM.rank), within(d.s, 0, faces=False))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (divergence, "balance the source"),
        (neumann_face, "horizontal face"),
        (perfect_contact, "horizontal face"),
        (poor_contact, "horizontal face"),
        (normal_jump, "vertical face"),
        (neumann_side, "vertical face"),
        (wall, "vertical face"),
        (not_a_number, "does not balance"),
        (dirichlet_value, "misses the Dirichlet values"),
        (jump_between_layers, "temperature jumps"),
        (jump_between_ranks, "temperature jumps"),
    ],
)
def test_each_kind_of_defect_is_caught(stack, spoil, message):
    with pytest.raises(PrecisionError, match=message):
        require_admissible(stack[0], spoil(*stack))


def test_a_jump_at_a_contact_and_values_in_a_void_are_no_defects(stack):
    d, pair = stack
    pair = plus(pair, "modes", np.ones(d.r.size), within(d.s, 2, faces=True))
    void = d.meshes.cells.vertices[:, :, 0].mean(axis=1) > 0.5
    phi = void[:, None] * np.ones(d.phi.dofs.shape)
    require_admissible(d, plus(pair, "flux_modes", phi, within(d.psi, 1, faces=True)))


def bar(*, notched):
    """A unit flux enters one end of a bar of 3 × 2 boxes, whose other end is held."""
    solid, kinds, flux = np.ones((3, 2), dtype=bool), np.full((3, 2, 4), ""), np.zeros((3, 2, 4))
    kinds[0, :, 0], kinds[-1, :, 1], kinds[:, 0, 2], kinds[:, 1, 3] = "DNNN"
    flux[-1, :, 1] = 1
    if notched:
        solid[1, 1], kinds[1, 1] = False, ""
        kinds[0, 1, 1] = kinds[2, 1, 0] = kinds[1, 0, 3] = "N"
    edges, k = [np.linspace(0, 1, 4), np.linspace(0, 0.2, 3)], np.ones((3, 2, 1, 1)) * np.eye(2)
    return Solid(
        edges, solid, k, 0.0 * solid, kinds, 0 * flux, 0 * flux, flux, 0.0 * solid, np.zeros(3)
    )


def test_a_flux_that_crosses_a_void_is_caught(monkeypatch):
    """The whole bar's pair meets the constitutive law in the notched one, so its η is zero."""
    _, whole = checked_pair(bar(notched=False).problem())

    def ignore_the_void(engine, d, load, ranks):
        return assess(d, replace(whole, load=DiscreteLoad.of(d, load)), directions=False)

    case = bar(notched=True)
    monkeypatch.setattr(Layerwise, "with_ranks", ignore_the_void)
    with pytest.raises(PrecisionError, match="vertical face"):
        pgd.approximate(case.problem(), 50)

    skip_the_check(monkeypatch)
    wrong = pgd.approximate(case.problem(), 50)
    error = np.sqrt(2 * (case.potential(wrong, 3) - Plain(case, 3, 4).potential))
    assert error > 0.2 > 1e3 * wrong.error_bound

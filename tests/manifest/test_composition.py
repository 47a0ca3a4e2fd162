import pytest

import dssp.testing
from dssp import manifest
from dssp.core.service.spec import Restart
from tests.manifest.writing import check, partners, said, sound, state, write

GADGET = '[services.g]\nuse = "parts:Gadget"\n'
ROBOT = GADGET + '[services.u]\nuse = "parts:User"\n'


def test_manifests_on_one_command_line_share_their_services():
    write("behaviour.toml", 'services.u = { use = "parts:User", partners.gadget = "g" }')
    write("hardware.toml", GADGET)
    assert partners(manifest.check(["behaviour.toml", "hardware.toml"])) == {"u": {"gadget": "g"}}


def test_a_name_defined_in_two_files_is_an_error_that_names_both():
    write("base.toml", GADGET)
    (problem,) = said(check(f'include = ["base.toml"]\n{GADGET}'))
    assert problem.startswith('m.toml:2: duplicate service name "g": it is also at base.toml:1')


def test_files_are_relative_to_the_manifest_that_names_them():
    write("parts/g.json", '{"speed": 4}')
    write("parts/base.toml", GADGET + 'state = "g.json"')
    assert state(check('include = ["parts/base.toml"]'), "g").speed == 4


def test_a_file_included_twice_counts_once():
    write("base.toml", GADGET)
    write("a.toml", 'include = ["base.toml"]')
    assert list(sound(check('include = ["a.toml", "./base.toml"]')).services) == ["g"]


def test_an_include_cycle_is_named_even_under_a_prefix():
    write("a.toml", '\n# a\ninclude = [{ file = "m.toml", prefix = "again" }]')
    assert said(check('include = ["a.toml"]')) == [
        "a.toml:2: include cycle: m.toml -> a.toml -> m.toml"
    ]


def test_a_missing_include_is_the_only_problem_reported():
    plan = check(
        'include = ["base.toml"]\nservices.u = { use = "parts:User", partners.spare = "g" }'
    )
    assert [p.message for p in plan.problems] == ['no file "base.toml".']


def test_under_a_prefix_partners_are_found_in_the_same_robot_first():
    write("robot.toml", ROBOT + 'partners.others = ["g", "log", "b/g"]')
    plan = check("""
        include = [{ file = "robot.toml", prefix = "a" }, { file = "robot.toml", prefix = "b" }]
        services.log.use = "document"
        services.g.use = "parts:Gadget"
    """)
    assert partners(plan) == {
        "a/u": {"gadget": "a/g", "others": ["a/g", "log", "b/g"]},
        "b/u": {"gadget": "b/g", "others": ["b/g", "log", "b/g"]},
    }


def test_a_mistake_in_a_file_included_three_times_is_not_lost():
    write("robot.toml", GADGET + "persits = true")
    includes = ", ".join(f'{{ file = "robot.toml", prefix = "{p}" }}' for p in "abc")
    assert [(p.file, p.line) for p in check(f"include = [{includes}]").problems] == [
        ("robot.toml", 3)
    ]


@pytest.mark.slow
async def test_one_robots_manifest_makes_three_robots_that_each_move():
    includes = ", ".join(f'{{ file = "rover-sim", prefix = "{p}" }}' for p in "abc")
    path = write("m.toml", f'include = [{includes}]\nservices.world.use = "sim.world"')
    async with dssp.testing.start(path, settings=["b/wander.enabled=false"]) as bench:
        await bench.advance(1)
        moved = [abs((await bench[f"{p}/odometry"].get()).x) > 0.01 for p in "abc"]
    assert moved == [True, False, True]


def test_an_include_can_put_its_services_on_a_node():
    write("robot.toml", ROBOT + 'node = "laptop"')
    plan = sound(check('include = [{ file = "robot.toml", node = "base" }]'))
    assert {name: s.node for name, s in plan.services.items()} == {"g": "base", "u": "laptop"}
    assert list(plan.nodes) == ["main", "base", "laptop"]


def test_a_table_without_use_amends_a_service():
    write("base.toml", GADGET + 'state = { speed = 2, lens.zoom = 7 }\nlabels.a = "1"')
    plan = check("""
        include = ["base.toml"]
        [services.g]
        state.lens.focus = 8
        labels.b = "2"
        aliases = ["gizmo"]
        restart = { limit = 2, backoff = 3 }
        persist = true
    """)
    gadget, spec = state(plan, "g"), plan.services["g"].spec
    assert (gadget.speed, gadget.lens.zoom, gadget.lens.focus) == (2, 7, 8)
    assert (spec.labels, spec.aliases) == ({"a": "1", "b": "2"}, ("gizmo",))
    assert (spec.restart, spec.persist) == (Restart(limit=2, backoff=3), True)


def test_amending_a_misspelt_service_is_an_error():
    (problem,) = said(check('include = ["rover"]\n[services.drvie]\nstate.max_power = 0.1'))
    assert problem.startswith("m.toml:2: drvie:") and problem.endswith('Did you mean "drive"?')


def test_each_robot_adds_its_own_trigger_to_the_emergency_stop():
    write("robot.toml", 'include = ["rover-sim"]\nservices.estop.partners.triggers = ["bumper"]')
    plan = check("""
        include = [{ file = "robot.toml", prefix = "a" }, { file = "robot.toml", prefix = "b" }]
        services.world.use = "sim.world"
    """)
    assert sound(plan).triggers == ["a/bumper", "b/bumper"]


def test_set_wins_over_the_manifest_and_is_kept_apart_from_it():
    plan = check(
        GADGET + "state = { speed = 2, label = 'a', lenses = [{ zoom = 4 }] }",
        sets=["g.speed=3", "g.lens.zoom=9", "g.lenses[0].focus=6"],
    )
    gadget = state(plan, "g")
    assert (gadget.speed, gadget.label, gadget.lens.zoom, gadget.lens.focus) == (3, "a", 9, 3)
    assert plan.services["g"].spec.overrides == {
        "speed": 3,
        "lens": {"zoom": 9},
        "lenses": [{"zoom": 4, "focus": 6}],
    }


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("label", "007", "007"),
        ("label", "a=b", "a=b"),
        ("enabled", "True", True),
        ("pin", "null", None),
        ("pin", "04", 4),
        ("speed", ".5", 0.5),
        ("mode", "fast", "fast"),
        ("lenses", "[]", []),
    ],
)
def test_text_from_set_or_the_environment_takes_its_fields_type(field, text, value, monkeypatch):
    monkeypatch.setenv("VALUE", text)
    assert getattr(state(check(GADGET, sets=[f"g.{field}={text}"]), "g"), field) == value
    assert getattr(state(check(f'{GADGET}state.{field} = "${{VALUE}}"'), "g"), field) == value


def test_setting_a_struct_leaves_the_fields_that_are_not_given():
    lens = state(check(GADGET + "state.lens.zoom = 7", sets=["g.lens={focus = 8}"]), "g").lens
    assert (lens.zoom, lens.focus) == (7, 8)


def test_set_reaches_inside_a_document_whose_name_has_a_dot():
    plan = check('services."a.b".use = "document"', sets=["a.b.data.n=1", "a.b.data.s=x y"])
    assert state(plan, "a.b").data == {"n": 1, "s": "x y"}


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("gg.speed=1", 'no service "gg"'),
        ("g.sped=1", 'Did you mean "speed"?'),
        ("g.speed=fast", "expected a number"),
        ("g.speed=11", "out of range"),
        ("g.speed.x=1", "unknown field"),
        ("g.lenses.0.zoom=1", "the list has 0"),
    ],
)
def test_a_wrong_set_is_an_error(setting, words):
    (problem,) = said(check(GADGET, sets=[setting]))
    assert problem.startswith("--set: ") and words in problem


def test_environment_variables_have_defaults_and_an_escape(monkeypatch):
    monkeypatch.setenv("WHO", "left")
    monkeypatch.delenv("KEEP", raising=False)
    plan = check(GADGET + 'persist = "${KEEP:-true}"\nstate.label = "${WHO}-$${WHO}-$5"')
    assert state(plan, "g").label == "left-${WHO}-$5" and plan.services["g"].spec.persist is True


def test_a_variable_that_is_not_set_is_one_error(monkeypatch):
    monkeypatch.setenv("ROVER_SPEED", "1")
    assert said(check(GADGET + 'state.speed = "${ROVER_SPED}"')) == [
        'm.toml:3: the environment variable ROVER_SPED is not set. Did you mean "ROVER_SPEED"?'
    ]

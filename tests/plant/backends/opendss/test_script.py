"""The reader of OpenDSS scripts, checked against what the engine makes of the same files."""

import warnings

import numpy as np
import pytest

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.opendss.engine import Lease, vocabulary
from mosaik_dcop.plant.backends.opendss.script import allowed, read_script, stored_script

FEEDER = """\
New Circuit.Demo basekv=12.47
New Line.L1 bus1=sourcebus bus2=a length=2
New Line.L2 bus1=a bus2=b
New Load.A bus1=a kv=12.47 kw=500
New Load.B bus1=b kv=12.47 kw=900
"""
LEASE = Lease()


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where the engine would write


def write(folder, files):
    """Write the files, and return the path of the first."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / next(iter(files))


def read(path):
    """The script and its notice. Its commands must come through a second reading unchanged."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        script = read_script(path)
    assert len(caught) <= 1
    assert len(script.origins) == len(script.commands)
    assert stored_script(script.commands, script.coordinates, "run").commands == script.commands
    return script, "".join(str(each.message) for each in caught)


def added(folder, lines, **files):
    """The commands for lines that follow the small feeder, and the notice."""
    script, notice = read(write(folder, {"master.dss": FEEDER + lines, **files}))
    return list(script.commands[5:]), notice


def outcome(commands, *questions):
    with LEASE.engine() as (engine, _):
        engine.run(f"clear\nset defaultbasefrequency=60\n{commands}\nsolve")
        answers = [engine.ask(*each.rsplit(".", 1)) for each in questions]
        return engine.circuit.AllNodeNames, engine.circuit.AllBusVolts.tolist(), answers


def assert_as_in_opendss(path, *questions):
    script, notice = read(path)
    assert outcome("\n".join(script.commands), *questions) == outcome(
        f'redirect "{path}"', *questions
    )
    return notice


@pytest.mark.parametrize(
    "lines",
    [
        "~ kw = 70, pf=.8 ! kw=1\nmore kvar=5// kw=2\nm model=2,",
        "/* ~ kw=1\n~ kw=2\n*/\n// ~ kw=3\n/ ~ kw=4",
        "~ kw=(20 3 *)pf='0.7' kv={12.47 1 *}",
        "ne object=Load.C 1 b.2 7.2 300 0.9",
        "ed load.a k=12 200 .8",
        "Load.A.kW=(2 30 *) 0.8\nkvar=7\nb.kw=40",
        "select load.a\n~ kw=30\nset object=line.l1\n~ len=9",
        "open line.l2 term=2 cond=1\n~ length=4",
        "open line.l2 1\nsolve\nclose line.l2 1 2",
        "disable load.*\nenable load.a\n~ kw=7",
        r"batchedit load.^\D$ kw=33",
        "var @p=40 @who=a @f=(@p 2 *)\nedit load.@who kw=@f\nload.b.kw=(@p 3 *)",
        "var @bus=b\nnew load.c bus1=@bus.1 phases=1 kv=7.2 kw=90",
        'new "load.c d" bus1=b kw=80\n~ pf=0.5\nnew load.e@f bus1=b kw=9',
        "new linecode.c nph=3 rmat=[1|.1 1|.1 .1 1\nline.l1.linecode=c",
        "new transformer.t\n~ wdg=1 bus=b kv=12.47\n~ wdg=2 bus=c\n~ kv=.4\nnew load.c 3 c .4",
        "set volt=[12.47] loadm=powerflow\ncalcv\nsetkv b kvln=7\nsetloadandgenkv",
        "solve mode=snap loadmult=0.5\nreset",
        "new energymeter.m line.l1 peakcurrent=[9 9 9]\nload.a.xfkva=500\nsolve\nallocateloads",
        "new energymeter.m line.l1\nnew linecode.c r1=2\nsolve\nrecond l1 l2 c edit='3 ph=3'",
    ],
)
def test_a_script_gives_the_circuit_that_opendss_gives(tmp_path, lines):
    assert not assert_as_in_opendss(write(tmp_path, {"master.dss": FEEDER + lines}))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("~ kw=70,,pf=.5", "empty value"),
        ("~ kw=(70) , pf=.5", "empty value"),
        ('~ daily="" kw=70', "empty value"),
        ("/* old */ ~ kw=70", "follows `*/`"),
        ("/* old\n~ kw=70", "never closed"),
        ("edit load.typo kw=70", "load.typo, which does not exist"),
        ("edit circuit.demo pu=1.1", "vsource.source"),
        ("clear\nnew circuit.other 33 1.04", "before `clear`"),
        ("set defaultbasefreq=50\nclear\n" + FEEDER, "before `clear`"),
        ("new load.c like=a bus1=b\n~ kw=70", "changes load.a and not load.c"),
    ],
)
def test_what_opendss_does_silently_is_done_with_a_notice(tmp_path, lines, words):
    assert words in assert_as_in_opendss(write(tmp_path, {"master.dss": FEEDER + lines}))


def test_commands_have_one_form_and_their_own_line(tmp_path):
    path = write(tmp_path, {"m.dss": "Clear\r\nNe Circuit.X\r\n\r\n~ PU = (1 1 *) 30 ! c\r\nsol"})
    script, _ = read(path)
    assert script.commands == ("new circuit.X", "edit vsource.source pu=(1 1 *) angle=30", "solve")
    assert script.origins == tuple(f"{path}, line {line}" for line in (2, 4, 5))


def test_only_the_last_circuit_up_to_quit_counts(tmp_path):
    text = f"{FEEDER}setbusxy a 1 2\nclear\nnew circuit.b\nquit\ndoscmd dir"
    script, notice = read(write(tmp_path, {"m.dss": text}))
    assert (script.commands, script.coordinates) == (("new circuit.b",), {})
    assert "before `clear`" in notice


def test_folders_change_as_in_opendss(tmp_path):
    load = "new load.{} bus1=b kv=12.47 kw={}".format
    files = {
        "master.dss": FEEDER + "redirect p/1.dss\nredirect 2.dss\ncompile q/3.dss\nredirect 4.dss",
        "p/1.dss": "redirect 2.dss\nredirect ../empty.dss",
        "p/2.dss": load("c", 100),
        "2.dss": load("d", 200),
        "q/3.dss": "",
        "q/4.dss": load("e", 300),
        "4.dss": load("e", 1),
        "empty.dss": "",
    }
    assert not assert_as_in_opendss(write(tmp_path, files))


@pytest.mark.parametrize(
    "lines",
    [
        r'redirect ".\SUB\more LOADS.DSS"',
        r"redirect (sub\more loads)",
        r'compile "C:\Users\x\feeder\Sub\More Loads.dss"',
        "cd sub\nredirect 'more loads.dss'",
        "set datapath=D:\\feeder\\sub\\\nredirect [more loads.dss]",
    ],
)
def test_windows_paths_are_found(tmp_path, lines):
    files = {"Sub/More Loads.dss": "load.a.kw=1", "More Loads.dss": "load.a.kw=2"}
    assert added(tmp_path, lines, **files) == (["edit load.a kw=1"], "")


DATA = {
    "t.csv": "1,10,5\r\n2, 20, 6\r\n3\t30 7\r\n",
    "h.csv": "hour,p\n1,0.5\n2,0.25\n",
    "t.sng": np.array([1, 0.1, 2, 0.2], "<f4").tobytes(),
    "t.dbl": np.array([1, 0.1, 2, 0.2], "<f8").tobytes(),
    "names.txt": "Total\nMesh\n",
}


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("loadshape.s npts=9 mult=(file=t.csv)", "npts mult"),
        ("loadshape.s npts=2 mult=[file=t.csv, col=2] action=norm", "npts mult"),
        ("loadshape.s npts=2\n~ mult=(file=h.csv col=2 header=yes)", "npts mult"),
        ("loadshape.s npts=9 mult=(sng=t.sng)", "npts mult"),
        ("loadshape.s npts=9 csvfile=t.csv", "npts mult"),
        ("loadshape.s npts=9 interval=0\n~ pqcsv=t.csv", "npts hour mult qmult"),
        ("loadshape.s npts=2 interval=0 dblfile=t.dbl", "npts hour mult"),
        ("tshape.s npts=3 csvfile=t.csv", "npts temp"),
        ("priceshape.s npts=4 dblfile=t.dbl", "npts price"),
        ("xycurve.s npts=9 csvfile=t.csv", "npts xarray yarray"),
        ("growthshape.s npts=2 csvfile=t.csv", "npts year mult"),
        ("spectrum.s numharm=9 csvfile=t.csv", "numharm harmonic %mag angle"),
        ("capacitor.s bus1=b numsteps=2 kvar=(file=t.csv col=2)", "kvar"),
        ("energymeter.s line.l1 option=(file=names.txt)", "option"),
    ],
)
def test_data_files_are_put_into_the_commands(tmp_path, line, keys):
    path = write(tmp_path, {"master.dss": f"{FEEDER}new {line}", **DATA})
    assert not assert_as_in_opendss(path, *(f"{line.split()[0]}.{key}" for key in keys.split()))
    assert "file" not in " ".join(read(path)[0].commands)


@pytest.mark.parametrize(
    "given", ["npts=2 points=[1,10 2,20]", "points=[(1,10) (2,20)]", "xarray=[1 2] yarray=[10 20]"]
)
def test_curves_that_would_crash_the_engine_are_written_another_way(tmp_path, given):
    commands, _ = added(tmp_path, f"new xycurve.c {given}")
    assert commands[0].endswith(" npts=2 xarray=[1 2] yarray=[10 20]")


def test_coordinates(tmp_path):
    files = {
        "master.dss": FEEDER + "buscoords XY.csv\nlatlongcoords geo.txt\nsetbusxy bus=C y=6 x=5",
        "xy.csv": "Bus,X,Y\n// a, 9, 9\nA, 1, 2\n\nlost, 3\n",
        "geo.txt": "B 46.5 -119",
    }
    script, notice = read(write(tmp_path, files))
    assert script.coordinates == {"a": 1 + 2j, "b": -119 + 46.5j, "c": 5 + 6j}
    assert len(script.commands) == 5
    assert "xy.csv, line 5" in notice


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"Demo_BusXY.csv": "a,1,2"}, {"a": 1 + 2j}),
        ({"BusCoords.dat": "a 1 2\nb one two"}, {}),
        ({"BusCoords.dat": "a 1 2", "Demo_BusXY.csv": "a,1,2"}, {}),
    ],
)
def test_a_lone_clean_file_of_coordinates_is_used_unasked(tmp_path, files, expected):
    script, notice = read(write(tmp_path, {"master.dss": FEEDER, **files}))
    assert (script.coordinates, notice) == (expected, "")


WRITING = """\
new loadshape.s 2 1 [1 2]
~ act=dblsave
new loadshape.t like=s dblfile=t.dbl sngsave
var @what=sngsave @do=export
loadshape.s.action=@what
batchedit loadshape..* action=d
new tshape.u npts=1 temp=[1] action=sngsave
new monitor.m line.l1
~ action=save
new energymeter.e line.l1 1 save
~ action=zonedump zonelist=[line.l1]
new generator.g bus1=b kv=12.47 kw=1 debug=yes
set datapath=reports tracecontrol=yes demand=yes log=yes recorder=yes querylog=yes
solve
@do voltages
sh voltages
sa circuit
dump
? load.a.kw
plot profile
solve mode=daily number=2
closedi
"""


def test_a_script_that_would_write_files_leaves_the_folder_untouched(tmp_path):
    files = {"master.dss": FEEDER + "redirect a.dss", "a.dss": "compile b.dss", "b.dss": WRITING}
    script, notice = read(write(tmp_path, files | DATA))
    before = sorted(tmp_path.rglob("*"))
    with LEASE.engine() as (engine, _):
        engine.run("clear")
        engine.dss.DataPath = str(tmp_path)
        engine.run("\n".join(script.commands))
        engine.run("clear")
    assert sorted(tmp_path.rglob("*")) == before
    assert script.commands.count("solve") == 1
    for words in ("`show`", "`export`", "`plot`", "Monitor", "debugtrace", "mode=daily", "action"):
        assert words in notice


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dos echo hello", "`doscmd` would start a program"),
        ("rephase line.l1 2", "`rephase` is not supported"),
        ("makeposseq", "`makeposseq` is not supported"),
        ("new generator.g userm=model.dll", "`usermodel` would load a library"),
        ("new generator.g d=1 model.dll", "`usermodel` would load a library"),
        ("batchedit storage..* dynadll=model.dll", "`dynadll` would load a library"),
        ("solve year=2", "Use `set loadmult`"),
        ("set cktmodel=pos", "cktmodel=positive"),
        ("set allowdup=true", "allowduplicates"),
        ("new isource.i bus1=b", "Isource objects are not supported"),
        ("new energymeter.m line.l1 action=reduce", "action=reduce"),
        ("reconductor l1 l2 linecode='c length=2'", "must be one word"),
        ("nwe load.c", "Did you mean 'new'?"),
        ("new laod.c", "Did you mean 'Load'?"),
        ("~ modle=3", "'modle' is no property of Load. Did you mean 'model'?"),
        ("~ like=a b", "no property of Load is left for the value 'b'"),
        ("~ bus1= kw=3", "has no value"),
        ("~ kw=(3 pf=1", "left open"),
        ("~ kw=@lastfile", "'@lastfile' is not a variable"),
        ("~ bus1=a\x0cb", "control character"),
        ("new circuit.again", "Put `clear` before"),
        ("redirect mastr.dss", "Did you mean 'master.dss'?"),
        ("redirect MASTER", "makes a loop"),
        ("buscoords " + "x" * 300, "there is no file"),
        ("cd nowhere", "there is no folder"),
        ("new loadshape.s npts=2 csvfile=h.csv", "h.csv, line 1: column 1 holds 'hour'"),
        ("new loadshape.s npts=2 mult=(file=t.csv col=4)", "column 4 holds no value"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_cause(tmp_path, line, message):
    files = {"master.dss": FEEDER + "redirect part.dss", "part.dss": f"! comment\n{line}", **DATA}
    with pytest.raises(InputError) as error:
        read_script(write(tmp_path, files))
    assert str(error.value).startswith(f"{tmp_path / 'part.dss'}, line 2: ")
    assert message in str(error.value)


def test_a_part_of_a_feeder_is_not_a_master_file(tmp_path):
    with pytest.raises(InputError, match="master file"):
        read_script(write(tmp_path, {"lines.dss": "new line.l1 bus1=a bus2=b"}))


def test_nesting_and_variables_have_limits(tmp_path):
    with pytest.raises(InputError, match="nested more than"):
        read_script(write(tmp_path, {f"{k}.dss": f"redirect {k + 1}.dss" for k in range(70)}))
    with pytest.raises(InputError, match="variables expand"):
        read_script(write(tmp_path, {"m.dss": "var @a=1\n" + "var @a=(@a @a @a @a)\n" * 30}))


@pytest.mark.parametrize(
    "command",
    [
        "redirect t.csv",
        "buscoords t.csv",
        "set datapath=.",
        "new loadshape.s npts=2 csvfile=t.csv",
        "new loadshape.s npts=2 mult=(file=t.csv)",
        "new loadshape.s npts=2 mult=('file'=t.csv)",
        'new load.a bus1="a\nexport voltages"',
        "new generator.g usermodel=model.dll",
        None,
    ],
)
def test_stored_commands_reach_no_file(tmp_path, command):
    write(tmp_path, DATA)
    with pytest.raises(InputError, match=r"^run, line 2: "):
        stored_script(["new circuit.a", command], {}, "run")


def test_the_lists_hold_only_names_that_the_engine_knows():
    commands = allowed.BARE_COMMANDS | allowed.SOLVING_STEPS | allowed.SKIPPED_COMMANDS
    assert commands <= set(allowed.commands().names)
    classes = {name.lower() for name in vocabulary()["classes"]}
    assert classes >= allowed.KEPT_CLASSES | allowed.SKIPPED_CLASSES

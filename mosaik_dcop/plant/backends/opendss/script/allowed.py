"""The allow-list: what is passed on and what is skipped. Everything else is refused."""

from functools import cache

from mosaik_dcop.errors import InputError, nearest_name
from mosaik_dcop.plant.backends.opendss.engine import vocabulary
from mosaik_dcop.plant.backends.opendss.script.tokens import Names, is_yes, number, unquote


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


BARE_COMMANDS = _words(
    "calcvoltagebases makebuslist reprocessbuses setloadandgenkv allocateloads buildy init"
)
"""Passed on without parameters. Those that take some have a method of `Interpreter` each."""

SOLVING_STEPS = _words(
    "_initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow"
)

SKIPPED_COMMANDS = _words(
    """
    show plot export save dump visualize summary ? get help about panel comhelp fileedit formedit
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals
    puvoltages totalpowers capacity classes userclasses zsc zsc10 zsc012 zscrefresh ysc varvalues
    varnames variable nodelist nodediff vdiff allpceatbus allpdeatbus relcalc pstcalc top di_plot
    comparecases yearlycurves closedi exportoverloads exportvviolations _showcontrolqueue
    calcincmatrix calcincmatrix_o calclaplacian refine_buslevels addbusmarker clearbusmarkers
    interpolate rotate giscoords uuids alignfile cvrtloadshapes distribute
    next sample cleanup finishtimestep updatestorage wait
    """
)

_KEPT_OPTIONS = _words(
    """
    voltagebases defaultbasefrequency basefrequency frequency earthmodel longlinecorrection
    loadmult genmult loadmodel neglectloady allocationfactors cfactors numallociterations
    controlmode maxcontroliter maxiterations miniterations tolerance algorithm pricesignal zonelock
    %normal normvminpu normvmaxpu emergvminpu emergvmaxpu
    """
)

_SKIPPED_OPTIONS = _words(
    """
    hour sec time stepsize h number random harmonics trapezoidal loadshapeclass defaultdaily
    defaultyearly pricecurve ldcurve %mean %stddev %growth seasonrating seasonsignal
    genkw genpf capkvar addtype autobuslist ueweight lossweight ueregs lossregs
    keeplist reduceoption keepload zmag circuit bus terminal linetypes
    editor tracecontrol demandinterval diverbose casename log recorder querylog overloadreport
    voltexceptionreport showexport showreports eventlogdefault sampleenergymeters registryupdate
    dssvisualizationtool processtime totaltime steptime concatenatereports nodewidth daisysize
    markercode markswitches switchmarkercode marktransformers transmarkercode transmarkersize
    markcapacitors capmarkercode capmarkersize markregulators regmarkercode regmarkersize
    markpvsystems pvmarkercode pvmarkersize markstorage storemarkercode storemarkersize
    markfuses fusemarkercode fusemarkersize markreclosers reclosermarkercode reclosermarkersize
    markrelays relaymarkercode relaymarkersize
    numcpus numcores numactors numanodes cpu actorprogress parallel
    """
)

KEPT_CLASSES = _words(
    """
    linecode linegeometry linespacing wiredata cndata tsdata xfmrcode
    loadshape tshape priceshape growthshape xycurve tcc_curve spectrum
    vsource line transformer capacitor reactor load generator pvsystem storage
    regcontrol capcontrol swtcontrol invcontrol expcontrol storagecontroller gendispatcher
    relay recloser fuse energymeter
    """
)
ONE_TERMINAL_CLASSES = _words("load generator pvsystem storage")
SKIPPED_CLASSES = _words("monitor sensor dynamicexp")

_LIBRARIES = _words("usermodel shaftmodel dynadll")
_SKIPPED_PROPERTIES = _words(
    "debugtrace memorymapping userdata shaftdata dynadata dynamiceq dynout zonelist"
)
"""An energy meter with a `zonelist` crashes the process at the next solve."""
GUARDED_PROPERTIES = _LIBRARIES | _SKIPPED_PROPERTIES | {"action"}
_SWITCHING_CLASSES = _words("swtcontrol relay recloser fuse")
_KEPT_ACTIONS = {("loadshape", "n"): "normalize", ("energymeter", "a"): "allocate"}
"""By the first letter, which is all that the engine reads."""

_THREE_PHASES = "is not supported: the feeder is solved phase by phase."


def refusal(command: str) -> InputError:
    if command == "makeposseq":
        return InputError(f"`makeposseq` {_THREE_PHASES}")
    if command == "doscmd":
        return InputError("`doscmd` would start a program, which a feeder may not do. Remove it.")
    return InputError(
        f"the command `{command}` is not supported. Remove it, or run the script in OpenDSS and "
        "name the master file that `save circuit` writes."
    )


def is_kept_option(name: str, value: str) -> bool:
    """Whether to pass an option on or to skip it. Raises if neither will do."""
    if name == "year" and number(value) != 0:
        raise InputError("load growth by `set year` is not supported. Use `set loadmult`.")
    if name == "cktmodel" and unquote(value).lower().startswith("p"):
        raise InputError(f"`set cktmodel=positive` {_THREE_PHASES}")
    if name == "allowduplicates" and is_yes(value):
        raise InputError("`set allowduplicates=yes` is not supported. Give each element a name.")
    if name in _KEPT_OPTIONS:
        return True
    if name in _SKIPPED_OPTIONS or name in ("year", "cktmodel", "allowduplicates"):
        return False
    raise InputError(f"the option `{name}` is not supported. Remove it.")


def guarded_value(kind: str, name: str, value: str) -> str | None:
    """The value to pass on for one of `GUARDED_PROPERTIES`, or None to skip it."""
    text = unquote(value).lower()
    if name in _LIBRARIES and text != "none":
        raise InputError(f"`{name}` would load a library, which a feeder may not do. Remove it.")
    if name != "action":
        return None
    if kind in _SWITCHING_CLASSES:
        return value
    if (kind, text[0]) == ("energymeter", "r"):
        raise refusal("action=reduce")
    return _KEPT_ACTIONS.get((kind, text[0]))


@cache
def commands() -> Names:
    return Names(vocabulary()["commands"], "OpenDSS command")


@cache
def options() -> Names:
    return Names(vocabulary()["options"], "option of `set`")


@cache
def _classes() -> dict[str, str]:
    return {name.lower(): name for name in vocabulary()["classes"]}


def class_name(kind: str) -> str:
    """The class as the engine spells it. Unlike other names, it has no short forms."""
    if kind not in _classes():
        hint = nearest_name(kind[:40], ["Circuit", *_classes().values()])
        raise InputError(f"{kind[:40]!r} is no OpenDSS class. {hint}")
    return _classes()[kind]


@cache
def properties(kind: str) -> Names:
    listed = sorted(vocabulary()["classes"][class_name(kind)], key=lambda each: each["index"])
    return Names([each["name"] for each in listed], f"property of {class_name(kind)}")


@cache
def property_types(kind: str) -> dict[str, str]:
    """The engine's type of each property, or "File" for one that names a file."""
    return {
        each["name"].lower(): "File" if "IsFilename" in each.get("flags", ()) else each["type"]
        for each in vocabulary()["classes"][class_name(kind)]
    }

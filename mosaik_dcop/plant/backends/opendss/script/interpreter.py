"""Turn the lines of a script into commands in our fixed form, each of which names its object."""

from collections.abc import Callable
from dataclasses import replace

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.opendss.script import allowed, data
from mosaik_dcop.plant.backends.opendss.script.coordinates import read_coordinates
from mosaik_dcop.plant.backends.opendss.script.files import Files, is_absolute
from mosaik_dcop.plant.backends.opendss.script.tokens import (
    QUOTES,
    Names,
    Parameter,
    check_command,
    join,
    number,
    plain,
    quote,
    split,
    substitute,
    unquote,
)
from mosaik_dcop.readers.limits import MAX_GRID_BYTES, MIB

_SETBUSXY = Names(["bus", "x", "y"], "parameter of `setbusxy`")
_RECONDUCTOR = Names(
    ["line1", "line2", "linecode", "geometry", "editstring", "nphases"],
    "parameter of `reconductor`",
)
_NO_OBJECT = ("", "")


class Interpreter:
    """Follows a script line by line. Its errors give the cause, and the caller adds the place."""

    def __init__(self, files: Files | None) -> None:
        self.commands: list[str] = []
        self.origins: list[str] = []
        self.coordinates: dict[str, complex] = {}
        self.skipped: dict[str, str] = {}
        """What was left out, and where first."""
        self.remark = ""
        """A sentence for the notice, on a line that may not do what its author meant."""
        self.has_circuit = self.has_quit = False
        self._files = files
        self._origin = ""
        self._size = 0
        self._variables: dict[str, str] = {}
        self._objects: set[tuple[str, str]] = set()
        self._curves: dict[tuple[str, str], data.Curve] = {}
        self._active = _NO_OBJECT
        """The class and name of the object that `~` continues."""
        self._last_class = ""
        self._model: tuple[str, str] | None = None
        """What `like` has just named. The engine leaves that object active, not the copy."""
        self._is_snapshot = True
        self._base_frequency: tuple[str, str] | None = None
        self._handlers: dict[str, Callable[[str, list[Parameter]], None]] = {
            name: handler
            for names, handler in {
                "new": self._new,
                "edit": self._edit,
                "more m ~": self._more,
                "batchedit": self._batchedit,
                "select enable disable open close": self._operate,
                "set solve solveall": self._set,
                "setkvbase": self._setkvbase,
                "reconductor": self._reconductor,
                "reset": self._reset,
                "clear clearall": self._clear,
                "var": self._var,
                "cd": self._change_folder,
                "buscoords latlongcoords": self._buscoords,
                "setbusxy": self._setbusxy,
            }.items()
            for name in names.split()
        }

    @property
    def files(self) -> Files:
        if self._files is None:
            raise InputError("a stored command may not name a file or a folder.")
        return self._files

    def take(self, line: str, origin: str) -> tuple[str, str] | None:
        """Follow one line. For `redirect` and `compile`, return that word and the file's name."""
        self._origin = origin
        parameters, is_cut = split(line)
        if is_cut:
            self.skip("what follows an empty value in a line, as OpenDSS does")
        if not parameters:
            return None
        if "@" in line:
            parameters = self._substitute(parameters)
        (name, value), *rest = parameters
        if name:
            self._assign(unquote(name), value, rest)
            return None
        command = allowed.commands().full(unquote(value))
        if handler := self._handlers.get(command):
            handler(command, rest)
        elif command in ("redirect", "compile"):
            return command, _first(command, rest, "a file")
        elif command != "//":  # a lone slash is short for it
            self._simple(command)
        return None

    def skip(self, what: str, origin: str = "") -> None:
        self.skipped.setdefault(what, origin or self._origin)

    def _emit(self, command: str) -> None:
        check_command(command)
        self._size += len(command)
        if self._size > MAX_GRID_BYTES:
            raise InputError(f"the commands pass the limit of {MAX_GRID_BYTES // MIB} MiB here.")
        self.commands.append(command)
        self.origins.append(self._origin)

    def _simple(self, command: str) -> None:
        if command == "allocateloads":
            self._check_no_sensors()
        if command in allowed.BARE_COMMANDS:
            self._emit(command)
        elif command in allowed.SOLVING_STEPS:
            self._solve(command)
        elif command in allowed.SKIPPED_COMMANDS:
            self.skip(f"`{command}`")
            if command in ("?", "dump", "formedit", "visualize"):  # these may select an object
                self._active = _NO_OBJECT
        elif command == "quit":
            self.has_quit = True
        else:
            raise allowed.refusal(command)

    def _check_no_sensors(self) -> None:
        if any(kind == "sensor" for kind, _ in self._objects):
            raise InputError("loads cannot be allocated by Sensor objects. Give the loads' kW.")

    def _substitute(self, parameters: list[Parameter]) -> list[Parameter]:
        result = []
        is_var = parameters[0][1].lower() == "var"
        for name, value in parameters:
            result.append((name, value := substitute(value, self._variables)))
            if is_var and name.startswith("@"):  # the next value on this line may use it
                self._variables[name.lower()] = value
        return result

    def _var(self, command: str, parameters: list[Parameter]) -> None:
        """The variables are set by now. Without a name, `var` only asks for them."""
        for name, _ in parameters:
            if name and not name.startswith("@"):
                raise InputError(f"a variable starts with '@'. Did you mean '@{name}'?")

    def _clear(self, command: str, parameters: list[Parameter]) -> None:
        had_circuit = self.has_circuit
        self.commands, self.origins, self.coordinates, self.skipped = [], [], {}, {}
        self._objects, self._curves, self._model, self.remark = set(), {}, None, ""
        self._active, self.has_circuit, self._is_snapshot = _NO_OBJECT, False, True
        if had_circuit:
            self.skip("the circuit before `clear`")
        if self._base_frequency:  # it outlives `clear`
            self.commands.append(self._base_frequency[0])
            self.origins.append(self._base_frequency[1])

    # Objects

    def _object(self, command: str, parameters: list[Parameter]) -> tuple[str, str]:
        """The class, in lower case, and the name of the object that a command starts with."""
        text = _first(command, parameters, "an object, such as line.l1")
        key = parameters[0][0]
        if not ("object".startswith(key.lower()) or "element".startswith(key.lower())):
            raise InputError(f"`{command}` needs an object, such as line.l1, before '{key}='.")
        kind, dot, name = text.partition(".")
        if not dot and command == "select":
            kind, name = self._last_class, text
        if not (kind and name) or "=" in name:
            raise InputError(f"{text[:40]!r} is not a class and a name, such as line.l1.")
        kind, self._model = kind.lower(), None
        if kind != "circuit":
            allowed.class_name(kind)
            self._last_class = kind
        return kind, name

    def _is_kept(self, kind: str, name: str) -> bool:
        """Whether to pass on a change to an object; the name "*" stands for any."""
        if kind in allowed.SKIPPED_CLASSES:
            self.skip(f"{allowed.class_name(kind)} objects")
        elif kind == "circuit":
            self.skip("changes to `circuit`, as OpenDSS does (they belong to vsource.source)")
        elif kind in allowed.KEPT_CLASSES and (
            name == "*" or (kind, name.lower()) in self._objects or kind in data.CURVES
        ):  # The engine has some curves of its own.
            return True
        else:
            self.skip(f"a change to {kind}.{name}, which does not exist")
        return False

    def _new(self, command: str, parameters: list[Parameter]) -> None:
        kind, name = self._object(command, parameters)
        head, position = f"new {quote(f'{kind}.{name}')}", -1
        if kind == "circuit":
            if self.has_circuit:
                raise InputError("there is a circuit already. Put `clear` before a new one.")
            self.has_circuit = True
            kind, name, position = "vsource", "source", 0  # the engine has given it `bus1`
            self._last_class = kind
        elif kind not in allowed.KEPT_CLASSES and kind not in allowed.SKIPPED_CLASSES:
            raise InputError(
                f"{allowed.class_name(kind)} objects are not supported. Remove {kind}.{name}."
            )
        self._objects.add((kind, name.lower()))
        self._active = kind, name
        if self._is_kept(kind, name):
            self._emit(join(head, self._properties(kind, name, parameters[1:], position)))

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        self._active = self._object(command, parameters)
        self._more(command, parameters[1:])

    def _assign(self, target: str, value: str, rest: list[Parameter]) -> None:
        """The forms `class.name.property=`, `name.property=` and `property=`."""
        owner, _, key = target.rpartition(".")
        if owner:
            self._active = self._object("select", [("", quote(owner))])
        self._more(f"{key}=", [(key, value), *rest])

    def _more(self, command: str, parameters: list[Parameter]) -> None:
        if not parameters:
            return
        if self._model and self._active != _NO_OBJECT:
            self.remark = self.remark or (
                f" {self._origin}: after `like`, this line changes {'.'.join(self._model)} and not "
                f"{'.'.join(self._active)}, as in OpenDSS. To change the copy, join the lines."
            )
            self._active, self._model = self._model, None
        kind, name = self._active
        if not kind:
            raise InputError(f"`{command}` follows no single object. Write `edit class.name`.")
        if self._is_kept(kind, name) and (kept := self._properties(kind, name, parameters)):
            self._emit(join(f"edit {quote(f'{kind}.{name}')}", kept))

    def _batchedit(self, command: str, parameters: list[Parameter]) -> None:
        kind, pattern = self._object(command, parameters)
        self._active = _NO_OBJECT
        if self._is_kept(kind, "*") and (kept := self._properties(kind, "", parameters[1:])):
            self._emit(join(f"batchedit {quote(f'{kind}.{pattern}')}", kept))

    def _operate(self, command: str, parameters: list[Parameter]) -> None:
        kind, name = self._object(command, parameters)
        if (command, kind) == ("select", "circuit"):
            return
        self._active = _NO_OBJECT if name == "*" else (kind, name)
        # The engine goes by the order of these values, whatever their names.
        keys = {"select": ["terminal"], "enable": [], "disable": []}.get(command, ["term", "cond"])
        values = _at_most(len(keys), command, parameters[1:])
        if kind in allowed.ONE_TERMINAL_CLASSES and command in ("open", "close"):
            # The engine solves an opened one from memory that it has never set.
            if len(values) > 1 and number(values[1]):
                raise InputError(f"`{command}` of one conductor of a {kind} is not supported.")
            command, keys = {"open": "disable", "close": "enable"}[command], []
        is_for_engine = keys and kind in allowed.KEPT_CLASSES  # it reports a missing object here
        if is_for_engine or self._is_kept(kind, name):
            self._emit(
                join(f"{command} {quote(f'{kind}.{name}')}", zip(keys, values, strict=False))
            )

    def _properties(
        self, kind: str, owner: str, parameters: list[Parameter], position: int = -1
    ) -> list[Parameter]:
        """The properties to pass on, with their full names and with files put in."""
        kept: list[Parameter] = []
        types, curve = allowed.property_types(kind), None
        if kind in data.CURVES:
            curve = self._curves.setdefault((kind, owner.lower()), data.Curve())
        for name, value in allowed.properties(kind).resolve(parameters, position):
            if name in allowed.GUARDED_PROPERTIES:
                kept += self._guarded(kind, name, value)
            elif types[name] == "File":
                if curve is None:
                    raise InputError(f"`{name}` names a file, which is not supported here.")
                kept += data.curve_file(self.files, kind, curve, name, value)
            elif value[0] not in QUOTES:
                kept.append((name, value))
            elif not data.names_file(value):
                kept.append((name, plain(value)))
            elif types[name] in ("StringList", "DSSObjectReferenceArray"):
                kept.append((name, data.names_in_file(self.files, value)))
            else:
                sized = None if name == "points" else curve
                kept += data.array_file(self.files, kind, sized, name, value)
            if curve and kind == "xycurve" and name in ("points", "xarray", "yarray"):
                kept += data.xy_parameters(curve, *kept.pop())
            if name == "like":
                self._model = kind, unquote(value)
            if curve:
                if name == "like" and (model := self._curves.get((kind, unquote(value).lower()))):
                    curve = self._curves[kind, owner.lower()] = replace(model)
                curve.note(name, value)
        self._curves.pop((kind, ""), None)  # that of a `batchedit`
        return kept

    def _guarded(self, kind: str, name: str, value: str) -> list[Parameter]:
        if (kept := allowed.guarded_value(kind, name, value)) is None:
            self.skip(f"`{name}` of {allowed.class_name(kind)}")
            return []
        if kind == "energymeter":
            self._check_no_sensors()
        return [(name, plain(kept))]

    def _reconductor(self, command: str, parameters: list[Parameter]) -> None:
        kept = []
        for name, value in _RECONDUCTOR.resolve(parameters):
            if name == "editstring":
                edits = self._properties("line", "", split(unquote(value))[0], position=2)
                value = quote(join("", edits) or " ", '"')
            elif (value := quote(unquote(value)))[0] in QUOTES:
                # The engine pastes some of these into a command without their quotes.
                raise InputError(f"`{name}` of `reconductor` must be one word.")
            kept.append((name, value))
        self._active = _NO_OBJECT
        self._emit(join(command, kept))

    # Options and solving

    def _set(self, command: str, parameters: list[Parameter]) -> None:
        for name, value in allowed.options().resolve(parameters):
            if name in ("object", "element"):
                self._operate("select", [("", value)])
            elif name in ("class", "type"):
                self._last_class = allowed.class_name(unquote(value).lower()).lower()
            elif name == "datapath":
                self._change_folder("set datapath", [("", value)])
            elif name == "mode":
                self._set_mode(unquote(value).lower())
            elif allowed.is_kept_option(name, value):
                if name == "voltagebases" and value[0] in QUOTES and data.names_file(value):
                    ((_, value),) = data.array_file(self.files, "", None, name, value)
                self._emit(f"set {name}={plain(value)}")
                if name == "defaultbasefrequency":
                    self._base_frequency = self.commands[-1], self._origin
            else:
                self.skip(f"`set {name}`")
        if command != "set":
            self._solve("solve")

    def _set_mode(self, mode: str) -> None:
        self._is_snapshot = mode.startswith("s")
        if self._is_snapshot:
            self._emit("set mode=snapshot")  # this also resets the controls
        else:
            self.skip(f"`set mode={mode[:20]}`")

    def _solve(self, command: str) -> None:
        if self._is_snapshot:
            self._emit(command)
        else:
            self.skip("`solve` in a mode other than snapshot")

    def _reset(self, command: str, parameters: list[Parameter]) -> None:
        if not parameters or unquote(parameters[0][1]).lower().startswith("c"):
            self._emit("reset controls")
        else:
            self.skip("`reset` of meters and logs")

    def _setkvbase(self, command: str, parameters: list[Parameter]) -> None:
        values = _at_most(2, command, parameters)
        if len(values) < 2:
            raise InputError("`setkvbase` needs a bus and a voltage.")
        key = "kvln" if parameters[1][0].lower() == "kvln" else "kvll"
        self._emit(join(command, zip(("bus", key), values, strict=True)))

    # Folders and coordinates

    def _change_folder(self, command: str, parameters: list[Parameter]) -> None:
        name = _first(command, parameters, "a folder")
        if folder := self.files.find_folder(name):
            self.files.folder = folder
        elif command == "cd" and not is_absolute(name):
            raise InputError(f"there is no folder '{name}' in {self.files.folder.absolute()}.")
        else:  # one on the author's computer, or one for reports that the engine would make
            self.skip(f"`{command}` to a folder that does not exist")

    def _buscoords(self, command: str, parameters: list[Parameter]) -> None:
        path = self.files.find(_first(command, parameters, "a file"))
        positions, unread = read_coordinates(self.files.text(path), command == "latlongcoords")
        self.coordinates |= positions
        if unread:
            self.skip("rows that are not a bus and two coordinates", f"{path}, line {unread[0]}")

    def _setbusxy(self, command: str, parameters: list[Parameter]) -> None:
        given = dict(_SETBUSXY.resolve(parameters))
        x, y = number(given.get("x", "0")), number(given.get("y", "0"))
        if "bus" not in given or x is None or y is None:
            raise InputError("`setbusxy` needs a bus and two plain numbers.")
        self.coordinates[unquote(given["bus"]).lower()] = complex(x, y)


def _first(command: str, parameters: list[Parameter], what: str) -> str:
    if not parameters:
        raise InputError(f"`{command}` needs {what}.")
    return unquote(parameters[0][1])


def _at_most(count: int, command: str, parameters: list[Parameter]) -> list[str]:
    if len(parameters) > count:
        raise InputError(f"`{command}` has no use for {parameters[count][1][:40]!r}.")
    return [plain(value) for _, value in parameters]

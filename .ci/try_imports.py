"""Checks that an installed dssp imports with only the named extras: `try_imports.py [EXTRA...]`."""

import ast
import importlib
import importlib.metadata
import sys

# For each extra, the libraries that it installs, and our packages that may need them.
EXTRAS = {
    "firmata": (["serial"], ["dssp.hardware.firmata"]),
    "gpio": (["gpiozero"], ["dssp.hardware.gpio"]),
    "dynamixel": (["dynamixel_sdk"], ["dssp.hardware.dynamixel"]),
    "feetech": (["scservo_sdk"], ["dssp.hardware.feetech"]),
    "modbus": (["pymodbus", "serial"], ["dssp.hardware.modbus"]),
    "nmea": (["pynmea2", "serial"], ["dssp.hardware.nmea"]),
    "rplidar": (["serial"], ["dssp.hardware.rplidar"]),
    "opencv": (["cv2"], ["dssp.hardware.opencv"]),
    "zenoh": (["zenoh"], ["dssp.transport.zenoh", "dssp.fleet"]),
    "record": (["mcap"], ["dssp.recording"]),
    "wsdl": (["requests", "zeep"], ["dssp.hardware.wsdl"]),
}


def modules():
    """The name and the file of each installed module of ours."""
    for file in importlib.metadata.files("dssp-runtime"):
        if file.suffix == ".py" and file.stem != "__main__":
            yield ".".join(file.with_suffix("").parts).removesuffix(".__init__"), file


def run_imports(file, libraries):
    """Run the file's imports of these libraries, including those inside functions."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            imported = getattr(node, "module", node.names[0].name)
            if imported.partition(".")[0] in libraries:
                exec(ast.unparse(node), {})


extras = sys.argv[1:]
libraries = {library for extra in extras for library in EXTRAS[extra][0]}
left_out = tuple(name for extra in EXTRAS.keys() - extras for name in EXTRAS[extra][1])
for library in libraries:
    importlib.import_module(library)
for name, file in modules():
    if not name.startswith(left_out):
        importlib.import_module(name)
        run_imports(file, libraries)

import ast
import builtins
import importlib.util
import subprocess
import sys
import textwrap
from pathlib import Path

import appliance
from appliance.deferred import deferred_imports


def test_a_module_is_imported_when_it_is_first_used_and_other_threads_import_as_ever():
    program = """
        import sys, threading
        from appliance.deferred import deferred_imports

        def meanwhile():
            exec("import wave", {})

        with deferred_imports():
            import colorsys
            from xml.dom import minidom as dom
            (thread := threading.Thread(target=meanwhile)).start()
            thread.join()
        print([name in sys.modules for name in ("colorsys", "xml", "wave")])
        print(colorsys.rgb_to_hsv(0, 0, 1)[2], dom.parseString("<a/>").firstChild.tagName)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(program)], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["[False, False, True]", "1 a"]


def test_imports_are_ordinary_again_after_the_block():
    before = builtins.__import__
    with deferred_imports():
        assert builtins.__import__ is not before
    assert builtins.__import__ is before


def test_only_modules_are_put_off():
    statements = [
        statement
        for path in Path(appliance.__file__).parent.rglob("*.py")
        if b"deferred_imports" in (source := path.read_bytes())
        for block in ast.parse(source).body
        if isinstance(block, ast.With)
        for statement in block.body
    ]
    assert statements
    assert [
        one.name for each in statements if isinstance(each, ast.Import) for one in each.names if "." in one.name
    ] == []
    names = {
        f"{each.module}.{one.name}" for each in statements if isinstance(each, ast.ImportFrom) for one in each.names
    }
    assert [name for name in names if not importlib.util.find_spec(name)] == []

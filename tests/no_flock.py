"""Run a program for which every ``flock`` fails with ENOTSUPP, as on some parallel file systems.

A seccomp filter does it, so that it holds for C libraries and child processes too.
"""

import ctypes
import os
import platform
import struct
import sys

FLOCK = {"x86_64": 73, "aarch64": 32}.get(platform.machine()) if sys.platform == "linux" else None

if __name__ == "__main__":
    load_number, jump_if, give, fail, allow = 0x20, 0x15, 0x06, 0x50000 + 524, 0x7FFF0000
    steps = [
        (load_number, 0, 0, 0),
        (jump_if, 0, 1, FLOCK),
        (give, 0, 0, fail),
        (give, 0, 0, allow),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program, prctl = struct.pack("HP", len(steps), ctypes.addressof(code)), ctypes.CDLL(None).prctl
    no_new_privileges, set_seccomp, with_filter = 38, 22, 2
    if prctl(no_new_privileges, 1, 0, 0, 0) or prctl(set_seccomp, with_filter, program, 0, 0):
        sys.exit("no seccomp")
    os.execv(sys.executable, [sys.executable, *sys.argv[1:]])

"""Answers one line of JSON per connection on a Unix socket, until the test run's process ends."""

import contextlib
import json
import os
import socketserver
import sys
import threading
import time
import traceback


def describe(error):
    """Java gives the cause last, after more stack frames than a message should hold."""
    return "\n".join(line for line in str(error).splitlines() if not line.startswith("\tat "))[:4000]


def serve(*functions):
    path, run_pid = sys.argv[1], int(sys.argv[2])
    methods = {function.__name__: function for function in functions}

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            request = json.loads(self.rfile.readline())
            try:
                reply = {"result": methods[request["method"]](**request["params"])}
            except Exception as error:
                reply = {"error": f"{describe(error)}\n{''.join(traceback.format_tb(error.__traceback__)[-4:])}"}
            self.wfile.write(json.dumps(reply).encode())

    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    server = socketserver.ThreadingUnixStreamServer(path, Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with contextlib.suppress(ProcessLookupError):
        while True:
            os.kill(run_pid, 0)
            time.sleep(0.5)
    os.unlink(path)
    os._exit(0)

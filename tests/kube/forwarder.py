"""One lasting local address for a cluster, as its Service is for pods.

`kubectl port-forward` sticks to one pod and ends with it, so each connection gets its own.
"""

import contextlib
import random
import re
import socket
import socketserver
import subprocess
import threading


@contextlib.contextmanager
def port_forward(namespace, target):
    """Yields the local port, or None if the target is gone."""
    command = ["kubectl", "-n", namespace, "port-forward", "--address=127.0.0.1", target, ":7654"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            found = re.search(rb"127\.0\.0\.1:(\d+)", process.stdout.readline())
            yield found and int(found[1])
        finally:
            process.kill()


def pump(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


class Forwarder(socketserver.ThreadingTCPServer):
    def __init__(self, namespace, ready_pods):
        super().__init__(("127.0.0.1", 0), None)
        self.namespace, self.ready_pods = namespace, ready_pods

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05]).start()
        return f"troths://127.0.0.1:{self.server_address[1]}"

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _):
        if not (pods := self.ready_pods()):
            return
        with port_forward(self.namespace, random.choice(pods)) as port:
            if port:
                with socket.create_connection(("127.0.0.1", port)) as node:
                    answers = threading.Thread(target=pump, args=[node, client])
                    answers.start()
                    pump(client, node)
                    answers.join()

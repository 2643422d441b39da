"""A gRPC server with grpcio's default settings, on loopback. It prints its port and each call, and answers none."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc


def hold(_requests, context):
    ended = threading.Event()
    if context.add_callback(ended.set):
        print("call", flush=True)
        ended.wait()
    return iter(())


class EveryMethod(grpc.GenericRpcHandler):
    def service(self, _details):
        return grpc.stream_stream_rpc_method_handler(hold)


key, chain = (Path(path).read_bytes() for path in sys.argv[1:3])
server = grpc.server(ThreadPoolExecutor(8), handlers=[EveryMethod()])
port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, chain)]))
server.start()
print(port, flush=True)
server.wait_for_termination(timeout=180)

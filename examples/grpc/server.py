"""A gRPC server that knows nothing of voltmesh but one header. It needs grpcio and grpcio-tools, and prints its port."""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

protos, services = grpc.protos_and_services("greeter.proto")


class Greeter(services.GreeterServicer):
    def Greet(self, request, context):
        caller = dict(context.invocation_metadata()).get("volt-caller", "")
        return protos.Greeting(text=f"Hello from Python, {request.name}", caller=caller)


server = grpc.server(ThreadPoolExecutor(8))
services.add_GreeterServicer_to_server(Greeter(), server)
port = server.add_insecure_port(f"127.0.0.1:{sys.argv[1] if len(sys.argv) > 1 else 50052}")
server.start()
print(port, flush=True)
server.wait_for_termination()

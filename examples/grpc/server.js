// A grpc-js server that opens no port. Run: node examples/grpc/server.js data/owner.json
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { hostServer } from "voltmesh/grpc";

const definitions = loadSync(fileURLToPath(new URL("greeter.proto", import.meta.url)));
const server = new grpc.Server();
server.addService(definitions["demo.Greeter"], {
  Greet({ request, metadata }, answer) {
    answer(null, { text: `Hello, ${request.name}`, caller: metadata.get("volt-caller")[0] });
  },
});
// Only tools such as grpcurl need this.
new ReflectionService(definitions).addToServer(server);

const hosted = await hostServer(process.argv[2], "greeter", server);
console.log(`Hosting ${hosted.id}`);
await hosted.closed;

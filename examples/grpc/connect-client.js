// A Connect client, of the server and of the node itself. Run: node examples/grpc/connect-client.js data/owner.json
import { createClient } from "@connectrpc/connect";
import { VoltAPI } from "voltmesh";
import { openTransport } from "voltmesh/connect";
import { Greeter } from "./gen/greeter_pb.js";

const transport = await openTransport(process.argv[2]);
const { resource } = await createClient(VoltAPI, transport).discoverServices({ serviceApi: ["demo.*"] });
const greeting = await createClient(Greeter, transport).greet({ name: "Connect" });
console.log(`${greeting.text}, from ${resource.map(({ name }) => name)}`);
transport.close();

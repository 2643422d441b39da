// A stock grpc-js client. Run: node examples/grpc/client.js data/owner.json
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { openChannel } from "voltmesh/grpc";

const { demo } = grpc.loadPackageDefinition(loadSync(fileURLToPath(new URL("greeter.proto", import.meta.url))));
const channel = await openChannel(process.argv[2]);
const greeter = new demo.Greeter(channel.address, channel.credentials, channel.options);

greeter.Greet({ name: "grpc-js" }, (error, greeting) => {
  channel.close();
  if (error) throw error;
  console.log(`${greeting.text}. You are ${greeting.caller}`);
});

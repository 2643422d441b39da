// A stock grpc-js server of probe.proto. Run by itself, it prints its address and then each unary call's text.
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";

const pathOf = (path) => fileURLToPath(new URL(path, import.meta.url));
export const probeProto = pathOf("probe.proto");
export const definitions = loadSync(probeProto, { defaults: true });
export const { Probe } = grpc.loadPackageDefinition(definitions).test.v1;

/** `seen` has each call. A unary one answers with the server's name, unless its text is "hang" or "fail". */
export function probeServer({ name = "probe", reflection = true, health = false, onCall, options } = {}) {
  const server = Object.assign(new grpc.Server(options), { seen: [], sent: 0, health: { "": "SERVING" } });
  const noting = (handler) => (call, answer) => {
    server.seen.push(call);
    onCall?.(call);
    return handler(call, answer);
  };
  const echoed = ({ metadata }) => {
    const copy = new grpc.Metadata();
    for (const key of ["x-text", "x-data-bin"]) for (const value of metadata.get(key)) copy.add(key, value);
    copy.set("volt-unsent", "1");
    return copy;
  };
  server.addService(Probe.service, {
    Unary: noting((call, answer) => {
      call.sendMetadata(echoed(call));
      const metadata = echoed(call);
      metadata.set("grpc-status-details-bin", Buffer.from([8, 14]));
      if (call.request.text === "fail") answer({ code: 14, details: "no luck: 100% ☺\n", metadata });
      else if (call.request.text !== "hang") answer(null, { text: name, data: call.request.data }, echoed(call));
    }),
    Down: noting(async (call) => {
      const { count, data } = call.request;
      for (let sent = 0; sent < count && !call.cancelled; sent++, server.sent++)
        if (!call.write({ count: sent, data })) await once(call, "drain");
      call.end();
    }),
    Up: noting((call, answer) => {
      let count = 0;
      if (call.metadata.get("x-stall").length > 0) return;
      call.on("data", () => count++).on("end", () => answer(null, { text: name, count }));
    }),
    Chat: noting((call) => call.on("data", (note) => call.write(note)).on("end", () => call.end())),
  });
  if (reflection) new ReflectionService(definitions).addToServer(server);
  if (health)
    server.addService(loadSync(pathOf("../../proto/grpc/health/v1/health.proto"))["grpc.health.v1.Health"], {
      Check({ request: { service = "" } }, answer) {
        const status = server.health[service];
        if (status !== "hang") answer(status ? null : { code: 5 }, { status });
      },
    });
  return server;
}

export function bind(server, address = "127.0.0.1:0", credentials = grpc.ServerCredentials.createInsecure()) {
  return new Promise((resolve, reject) =>
    server.bindAsync(address, credentials, (error, port) => (error ? reject(error) : resolve(`127.0.0.1:${port}`))),
  );
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const onCall = ({ request }) => console.log(request?.text);
  console.log(await bind(probeServer({ name: process.argv[2], onCall })));
}

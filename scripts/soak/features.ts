// The features whose results are judged by themselves, and not by the recorded history.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { isDeepStrictEqual, promisify } from "node:util";
import { Client, type handleUnaryCall, Server, ServerCredentials } from "@grpc/grpc-js";
import { AdminAPI, FleetAPI, LoginAPI, TerminalAPI, VoltAPI, type VoltClient, VoltError } from "voltmesh";
import { openChannel } from "voltmesh/grpc";
import { within } from "./clients.js";
import type { Cluster } from "./cluster.js";
import { type Feature, putText, type Stage, textAt, untilNone, voltmesh } from "./feature.js";
import type { History } from "./history.js";
import { mqttBridge } from "./mqtt-bridge.js";
import { pool } from "./pool.js";
import { cli } from "./server.js";
import { site } from "./site.js";
import { readers, wireId } from "./subjects.js";

/** By the name of each one's check. */
export async function openFeatures(
  cluster: Cluster,
  history: History,
  encrypts: boolean,
): Promise<Record<string, Feature>> {
  const config = join(cluster.folder, "config.json");
  writeFileSync(config, JSON.stringify(cluster.ownerConfigs[0]));
  const stage = { cluster, history, config, owner: cluster.owners[0] as VoltClient };
  return {
    fleetConverges: await fleet(stage),
    twoWaySyncConverges: await twoWaySync(stage),
    servicesAreCalledOnce: await service(stage),
    bridgesLoseNothing: await mqttBridge(stage),
    sitesAreWhole: await site(stage),
    poolsKeepWrites: await pool(stage),
    liveChecksFindNothing: liveCheck(stage, encrypts),
    tokensAndShellsWork: shell(stage),
  };
}

/** The relay is the node's controller. It pushes a folder, and collects the wire. */
async function fleet({ cluster, history, owner }: Stage): Promise<Feature> {
  const { relay } = cluster;
  const controller = cluster.client(relay.owner, { address: relay.links[0]?.address ?? "" });
  const api = controller.service(FleetAPI);
  let count = 0;
  await api.createFleet({});
  await owner.service(FleetAPI).joinFleet({ key: (await api.createFleetKey({ groups: ["devices"] })).text });
  await putText(controller, "pushed/count", "0");
  await api.saveFleetOrder({ kind: "push", path: "pushed", groups: ["devices"] });
  await api.saveFleetOrder({ kind: "collect", path: wireId, groups: ["devices"] });
  const messagesOn = async (client: VoltClient): Promise<string[]> =>
    readers.message(client, await client.resources.idOf(wireId), within(60_000));
  return {
    step: () => history.attempt("a push", () => putText(controller, "pushed/count", String(++count))),
    verdict: () =>
      untilNone(async () => {
        if ((await textAt(controller, "pushed/count")) !== (await textAt(owner, "pushed/count")))
          return "a push did not arrive";
        return (
          !isDeepStrictEqual(await messagesOn(controller), await messagesOn(owner)) && "the collected wire differs"
        );
      }),
  };
}

/** A watch keeps a folder in step, while both sides write files of their own. */
async function twoWaySync({ cluster, history, owner, config }: Stage): Promise<Feature> {
  const folder = join(cluster.folder, "synced");
  const command = ["-c", config, "sync", "--both", folder, "synced", "--keep", "0"];
  const local = new Map<string, string>();
  let count = 0;
  mkdirSync(folder);
  await voltmesh(...command);
  const watch = spawn(process.execPath, [cli, ...command, "--watch"], { env: {}, stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(watch, "close");
  let lastWords = "";
  watch.stderr.on("data", (bytes) => {
    lastWords = String(bytes);
  });
  cluster.onClose(() => watch.kill("SIGKILL"));
  return {
    async step(client, dice) {
      const name = `local-${dice.between(0, 4)}`;
      local.set(name, String(++count));
      writeFileSync(`${folder}.part`, String(count));
      renameSync(`${folder}.part`, join(folder, name));
      await history.attempt("a synced file", () =>
        putText(client, `synced/remote-${dice.between(0, 4)}`, String(count)),
      );
    },
    async verdict() {
      if (watch.exitCode !== null) return [`the watch ended by itself: ${lastWords}`];
      const wrong = await untilNone(async () => {
        const names = (await owner.resources.children(await owner.resources.idOf("synced")))
          .map(({ name }) => name)
          .sort();
        const here = readdirSync(folder)
          .filter((name) => !name.startsWith("."))
          .sort();
        if (!isDeepStrictEqual(here, names)) return `the folder has ${here}, and the node ${names}`;
        const texts = names.map((name) => readFileSync(join(folder, name), "utf8"));
        for (const [index, name] of names.entries())
          if (texts[index] !== (await textAt(owner, `synced/${name}`))) return `${name} differs`;
        // After an upload whose answer was lost, the next edit can be kept as a conflict.
        const isKept = (name: string, text: string): boolean =>
          names.some((each, at) => each.startsWith(name) && texts[at] === text);
        return [...local].some(([name, text]) => !isKept(name, text)) && "a local edit is lost";
      });
      watch.kill("SIGTERM");
      await exited;
      return wrong;
    },
  };
}

/** A stock gRPC client calls a server behind the node. */
async function service({ cluster, history, config }: Stage): Promise<Feature> {
  const path = "/demo.Greeter/Greet";
  const same = (bytes: Buffer): Buffer => bytes;
  const arrivals = new Map<string, number>();
  const answered: string[] = [];
  const server = new Server();
  const greet: handleUnaryCall<Buffer, Buffer> = ({ request }, answer) => {
    arrivals.set(String(request), (arrivals.get(String(request)) ?? 0) + 1);
    answer(null, request);
  };
  server.register(path, greet, same, same, "unary");
  const port = await promisify(server.bindAsync.bind(server))("127.0.0.1:0", ServerCredentials.createInsecure());
  cluster.onClose(() => server.forceShutdown());
  const proto = resolve("examples/grpc/greeter.proto");
  await voltmesh("-c", config, "expose", "greeter", `127.0.0.1:${port}`, "--grpc", "--proto", proto);
  const channel = await openChannel(config);
  cluster.onClose(channel.close);
  const client = new Client(channel.address, channel.credentials, channel.options);
  let count = 0;
  const call = (text: string): Promise<unknown> =>
    new Promise((done, failed) =>
      client.makeUnaryRequest(path, same, same, Buffer.from(text), { deadline: Date.now() + 2000 }, (error) =>
        error ? failed(new VoltError(error.code as number, error.details)) : done(answered.push(text)),
      ),
    );
  return {
    step: () => history.attempt("a service call", () => call(String(++count))),
    verdict: async () => [
      ...(await untilNone(() => call("last").then(() => false))),
      ...[...arrivals].flatMap(([text, times]) => (times > 1 && text !== "last" ? `call ${text} arrived twice` : [])),
      ...answered.flatMap((text) => (arrivals.has(text) ? [] : `call ${text} was answered by nobody`)),
    ],
  };
}

/** Each switch of encrypt_store to "on" converts what was written while it was off. */
function liveCheck({ history, owner }: Stage, encrypts: boolean): Feature {
  const found: string[] = [];
  let encryptStore = false;
  const check = async (client: VoltClient): Promise<false> => {
    for (const { text } of (await client.service(AdminAPI).checkStorage({}, within(30_000))).faults) found.push(text);
    return false;
  };
  return {
    isSeldom: true,
    async step(client) {
      encryptStore = encrypts && !encryptStore;
      const request = { parameters: { encryptStore }, updateMask: ["encrypt_store"] };
      await history.attempt("encrypt_store", () => client.service(VoltAPI).saveParameters(request, within()));
      await history.attempt("a check", () => check(client));
    },
    verdict: async () => [...(await untilNone(() => check(owner))), ...found],
  };
}

function shell({ history, owner }: Stage): Feature {
  const wrong: string[] = [];
  async function use(client: VoltClient): Promise<false> {
    await client.service(LoginAPI).createToken({ ttlSeconds: 60 }, within());
    const stream = await client.service(TerminalAPI).commandStream(within());
    stream.post({ payload: { case: "control", value: { command: "echo", arg: ["hello"] } } });
    let text = "";
    for (let answer = await stream.read(); answer; answer = await stream.read()) text += Buffer.from(answer.data);
    if (text.trim() !== "hello") wrong.push(`a command printed ${JSON.stringify(text)}`);
    return false;
  }
  return {
    isSeldom: true,
    step: (client) => history.attempt("a token and a command", () => use(client)),
    verdict: async () => [...(await untilNone(() => use(owner))), ...wrong],
  };
}

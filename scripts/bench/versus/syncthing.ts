// Two Syncthing devices that know only each other, on loopback.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort } from "../ports.js";
import type { Stage } from "../stage.js";
import { output } from "./peers.js";
import { until } from "./workload.js";

interface Device {
  readonly home: string;
  readonly id: string;
  readonly port: number;
  readonly apiPort: number;
}

export interface SyncthingPair {
  /** Shares one folder between the two, and resolves once the second has so many files. */
  share(from: string, to: string, files: number): Promise<void>;
}

const apiKey = "benchmark";

async function newDevice(stage: Stage): Promise<Device> {
  const home = stage.newPath();
  await output("syncthing", "generate", `--home=${home}`);
  const id = /<device id="([A-Z\d-]+)"/.exec(readFileSync(join(home, "config.xml"), "utf8"))?.[1] ?? "";
  return { home, id, port: await freePort(), apiPort: await freePort() };
}

function configure({ home, port, apiPort }: Device, devices: readonly Device[]): void {
  const version = /<configuration version="\d+">/.exec(readFileSync(join(home, "config.xml"), "utf8"))?.[0];
  const off = [
    "globalAnnounceEnabled",
    "localAnnounceEnabled",
    "relaysEnabled",
    "natEnabled",
    "crashReportingEnabled",
    "startBrowser",
    "setLowPriority",
  ];
  writeFileSync(
    join(home, "config.xml"),
    `${version}
    ${devices.map(({ id, port }) => `<device id="${id}"><address>tcp://127.0.0.1:${port}</address></device>`).join("")}
    <gui enabled="true" tls="false"><address>127.0.0.1:${apiPort}</address><apikey>${apiKey}</apikey></gui>
    <options>
      <listenAddress>tcp://127.0.0.1:${port}</listenAddress>
      ${off.map((name) => `<${name}>false</${name}>`).join("")}
      <urAccepted>-1</urAccepted><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
      <stunKeepaliveStartS>0</stunKeepaliveStartS><reconnectionIntervalS>5</reconnectionIntervalS>
    </options></configuration>`,
  );
}

async function ask<T>({ apiPort }: Device, path: string, body?: object): Promise<T> {
  const request = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(`http://127.0.0.1:${apiPort}/rest/${path}`, {
    ...request,
    headers: { "X-API-Key": apiKey },
  });
  if (!response.ok) throw new Error(`Syncthing says ${await response.text()}`);
  return JSON.parse((await response.text()) || "{}") as T;
}

/** Resolves once they are connected. */
export async function syncthingPair(stage: Stage): Promise<SyncthingPair> {
  const devices = [await newDevice(stage), await newDevice(stage)] as const;
  const [first, second] = devices;
  for (const device of devices) {
    configure(device, devices);
    // With that variable it is one process, and not a monitor with a child.
    const flags = [`--home=${device.home}`, "--no-browser", "--no-restart", "--no-upgrade"];
    stage.launch("env", ["STMONITORED=1", "syncthing", "serve", ...flags]).stdout?.resume();
  }
  const isConnected = (): Promise<boolean> =>
    ask<{ connections: Record<string, { connected: boolean }> }>(first, "system/connections").then(
      ({ connections }) => connections[second.id]?.connected === true,
      () => false,
    );
  await until(isConnected, 100);
  let folders = 0;

  async function share(from: string, to: string, files: number): Promise<void> {
    const id = `folder-${folders++}`;
    const folder = {
      id,
      devices: devices.map(({ id }) => ({ deviceID: id })),
      fsWatcherEnabled: true,
      fsWatcherDelayS: 1,
      copiers: 16,
    };
    mkdirSync(to, { recursive: true });
    await ask(second, "config/folders", { ...folder, path: to });
    await ask(first, "config/folders", { ...folder, path: from });
    await until(async () => {
      const status = await ask<{ inSyncFiles: number; state: string }>(second, `db/status?folder=${id}`);
      return status.inSyncFiles === files && status.state === "idle";
    }, 250);
  }
  return { share };
}

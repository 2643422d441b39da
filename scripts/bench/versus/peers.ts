// The other programs, each on loopback.

import { execFile } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { userInfo } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { freePort } from "../ports.js";
import type { Process, Stage } from "../stage.js";

export async function output(program: string, ...args: string[]): Promise<string> {
  return (await promisify(execFile)(program, args, { timeout: 300_000 })).stdout;
}

/** A command of ours, run as the node's owner. */
export function voltmesh({ dataDir }: Process, ...args: string[]): Promise<string> {
  return output(process.execPath, "dist/cli/bin.js", "-c", join(dataDir, "owner.json"), ...args);
}

/** Starts a program that is to listen on the port that it is given, and returns that port once it does. */
async function listening(stage: Stage, program: string, argsFor: (port: number) => string[]): Promise<number> {
  const port = await freePort();
  const child = stage.launch(program, argsFor(port));
  await once(child, "spawn").catch(() =>
    Promise.reject(new Error(`${program} is needed; docs/performance.md lists the peers`)),
  );
  for (let tries = 0; tries < 600 && child.exitCode === null; tries++) {
    const socket = connect(port, "127.0.0.1");
    const isUp = await once(socket, "connect").then(
      () => true,
      () => false,
    );
    socket.destroy();
    if (isUp) return port;
    await sleep(50);
  }
  throw new Error(`${program} does not listen`);
}

/** On P-256, as the node's is. */
async function certificate(stage: Stage): Promise<Record<"cert" | "key" | "ca", string>> {
  const cert = stage.newPath();
  const key = stage.newPath();
  const making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost";
  await output(
    "openssl",
    ...making.split(" "),
    "-addext",
    "subjectAltName=DNS:localhost,IP:127.0.0.1",
    "-out",
    cert,
    "-keyout",
    key,
  );
  return { cert, key, ca: readFileSync(cert, "utf8") };
}

export async function natsServer(stage: Stage): Promise<{ servers: string; tls: { caFile: string } }> {
  const { cert, key } = await certificate(stage);
  const flags = [
    "--addr",
    "127.0.0.1",
    "--tls",
    "--tlscert",
    cert,
    "--tlskey",
    key,
    "--jetstream",
    "--store_dir",
    stage.newPath(),
  ];
  return {
    servers: `localhost:${await listening(stage, "nats-server", (port) => [...flags, "--port", `${port}`])}`,
    tls: { caFile: cert },
  };
}

/** With `secure`, it has TLS, and `ca` is what to trust. */
export async function etcdServer(stage: Stage, secure = false): Promise<{ base: string; ca: string }> {
  const { cert, key, ca } = await certificate(stage);
  const urlAt = (port: number): string => `${secure ? "https" : "http"}://127.0.0.1:${port}`;
  const peers = `http://127.0.0.1:${await freePort()}`;
  const port = await listening(stage, "etcd", (port) => [
    "--data-dir",
    stage.newPath(),
    "--listen-peer-urls",
    peers,
    "--initial-advertise-peer-urls",
    peers,
    "--initial-cluster",
    `default=${peers}`,
    "--quota-backend-bytes",
    `${8 * 2 ** 30}`,
    "--listen-client-urls",
    urlAt(port),
    "--advertise-client-urls",
    urlAt(port),
    ...(secure ? ["--cert-file", cert, "--key-file", key] : []),
  ]);
  return { base: urlAt(port), ca };
}

function script(stage: Stage, name: string, ...args: string[]): Promise<number> {
  return listening(stage, process.execPath, (port) => [
    fileURLToPath(new URL(name, import.meta.url)),
    `${port}`,
    ...args,
  ]);
}

export async function bareServer(stage: Stage): Promise<{ address: string; ca: string }> {
  const { cert, key, ca } = await certificate(stage);
  return { address: `127.0.0.1:${await script(stage, "bare-server.js", cert, key)}`, ca };
}

export async function interopServer(stage: Stage): Promise<string> {
  return `127.0.0.1:${await listening(stage, "grpc-interop-server", (port) => [`-port=${port}`])}`;
}

/** With TLS, and connections to the server kept open. One worker serves a connection, so more would not help. */
export async function nginxBefore(stage: Stage, address: string): Promise<string> {
  const { cert, key } = await certificate(stage);
  const folder = stage.newPath();
  mkdirSync(folder);
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${folder};`);
  const port = await listening(stage, "nginx", (port) => {
    writeFileSync(
      join(folder, "nginx.conf"),
      `daemon off; master_process off; pid ${folder}/pid; events {}
      http {
        access_log off; keepalive_requests 1000000000; ${temporary.join(" ")}
        upstream behind { server ${address}; keepalive 128; keepalive_requests 1000000000; }
        server {
          listen 127.0.0.1:${port} ssl http2; ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;
          client_max_body_size 0; grpc_buffer_size 64k;
          location / { grpc_pass grpc://behind; }
        }
      }`,
    );
    return ["-e", "stderr", "-c", join(folder, "nginx.conf")];
  });
  return `127.0.0.1:${port}`;
}

export async function hocuspocusServer(stage: Stage): Promise<string> {
  return `ws://127.0.0.1:${await script(stage, "hocuspocus-server.js")}`;
}

/** Starts an sshd. `flags` make `ssh` log in to it as `login`, given its port. */
async function sshServer(stage: Stage): Promise<{ port: number; flags: string[]; login: string }> {
  const folder = stage.newPath();
  const path = (name: string): string => join(folder, name);
  mkdirSync(folder);
  for (const name of ["host", "user"]) await output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path(name));
  // As root, sshd wants this empty folder, which its service would have made.
  if (process.getuid?.() === 0) mkdirSync("/run/sshd", { recursive: true });
  const settings = (...each: string[]): string[] => each.map((one) => `-o${one}`);
  const port = await listening(stage, "/usr/sbin/sshd", (port) => [
    ...["-D", "-f", "/dev/null"],
    ...settings(`ListenAddress=127.0.0.1:${port}`, "PidFile=none", "StrictModes=no"),
    ...settings(`HostKey=${path("host")}`, `AuthorizedKeysFile=${path("user.pub")}`, "PasswordAuthentication=no"),
  ]);
  const flags = [
    ...["-F", "/dev/null", "-i", path("user")],
    // Its fastest cipher where the processor has AES.
    ...settings("Ciphers=aes128-gcm@openssh.com", "BatchMode=yes", "IdentitiesOnly=yes"),
    ...settings("StrictHostKeyChecking=accept-new", `UserKnownHostsFile=${path("known")}`),
  ];
  return { port, flags, login: `${userInfo().username}@127.0.0.1` };
}

/** An address that `ssh -R` carries to another, by way of an sshd. */
export async function reverseTunnel(stage: Stage, address: string): Promise<string> {
  const { port: sshd, flags, login } = await sshServer(stage);
  const argsFor = (port: number): string[] => [
    ...flags,
    "-N",
    "-p",
    `${sshd}`,
    "-R",
    `127.0.0.1:${port}:${address}`,
    login,
  ];
  return `127.0.0.1:${await listening(stage, "ssh", argsFor)}`;
}

/** Starts an sshd. Gives a way to run rsync through it, and the bytes that have crossed if `counts`. */
export async function rsyncOverSsh(
  stage: Stage,
  counts = false,
): Promise<{ rsync(from: string, to: string): Promise<unknown>; login: string; bytes(): number }> {
  const { port, flags, login } = await sshServer(stage);
  const link = counts ? await stage.link(`127.0.0.1:${port}`) : undefined;
  const shell = ["ssh", ...flags, "-p", link?.address.split(":")[1] ?? port].join(" ");
  return {
    rsync: (from, to) => output("rsync", "-a", "--fsync", "-e", shell, from, to),
    login,
    bytes: () => link?.bytes ?? 0,
  };
}

import type { Logger } from "pino";
import { invalid } from "../base/errors.js";
import type { Limits } from "../base/limits.js";
import type { RelayContact } from "../client/config.js";
import type { PoolSettings } from "../core/cluster/settings.js";

/** How to run a node. Only `name` is remembered for the next start. */
export interface NodeSettings {
  /** The data folder. The first start creates the node in it. */
  readonly dataDir: string;
  /** Where `ca.pem`, `owner.crt` and `owner.key` go. Default: `certs` in the data folder. */
  readonly certsDir?: string | undefined;
  /** The address to listen on. Default: 127.0.0.1. */
  readonly host?: string | undefined;
  /** The "host" or "host:port" that others dial, if it is not the one listened on. */
  readonly advertise?: string | undefined;
  /** Default: 0, a free port. */
  readonly port?: number | undefined;
  /** Default: 0, a free port. */
  readonly httpPort?: number | undefined;
  /** A certificate chain and its key, in PEM, which make the HTTP port HTTPS. */
  readonly httpTls?: { readonly cert: string; readonly key: string } | undefined;
  /** A proxy ends TLS for the HTTP port, and sets X-Forwarded-For: one on this machine, or one in these networks. */
  readonly httpBehindProxy?: boolean | readonly string[] | undefined;
  /** Other sites whose pages may call the HTTP port, such as "https://app.example", or "*". */
  readonly httpOrigins?: readonly string[] | undefined;
  /** Default: the last one given, or at first the machine's host name. */
  readonly name?: string | undefined;
  /** Whoever shows this code is approved as a guest. */
  readonly challengeCode?: string | undefined;
  /** The DIDs of operators, who are let in and may subscribe to every wire. */
  readonly trust?: readonly string[] | undefined;
  /** Lets the owner, and those with `volt:command-invoke`, run programs. Default: as the saved parameters say, at first not. */
  readonly enableTerminal?: boolean | undefined;
  /** Whether the node is a relay, and for whom. Default: as the saved parameters say, at first "off". */
  readonly relay?: "off" | "closed" | "open" | undefined;
  /** The relays to attach to, besides the saved ones: each a contact, or an invitation. */
  readonly via?: readonly (RelayContact | string)[] | undefined;
  /** A key from `voltmesh fleet key`, with which the node enrols as a device. A member ignores it. */
  readonly fleetKey?: string | undefined;
  /** Makes the node a member of a relay pool. It then has the pool's identity, and no `via` or `passphrase`. */
  readonly pool?: PoolSettings | undefined;
  /** Opens the node's key, and protects one that has no passphrase yet. A function is asked only if the key has one. */
  readonly passphrase?: string | (() => Promise<string>) | undefined;
  /** Files and folders that no linked folder may show, besides the node's own. */
  readonly privatePaths?: readonly string[] | undefined;
  readonly limits?: Partial<Limits> | undefined;
  /** Default: no log. */
  readonly log?: Logger | undefined;
  /** The clock, in milliseconds since 1970. */
  readonly now?: (() => number) | undefined;
}

const known: Record<keyof NodeSettings, 0> = {
  dataDir: 0,
  certsDir: 0,
  host: 0,
  advertise: 0,
  port: 0,
  name: 0,
  challengeCode: 0,
  trust: 0,
  enableTerminal: 0,
  relay: 0,
  via: 0,
  httpPort: 0,
  httpTls: 0,
  httpBehindProxy: 0,
  httpOrigins: 0,
  fleetKey: 0,
  pool: 0,
  passphrase: 0,
  privatePaths: 0,
  limits: 0,
  log: 0,
  now: 0,
};

/** For programs with no type checker. A misspelt `httpTls` would leave the port plain. */
export function checkSettings(settings: NodeSettings): void {
  if (typeof settings.dataDir !== "string") throw invalid("dataDir", "is required");
  if (settings.pool && settings.via?.length)
    throw invalid("--via", "cannot go with --pool: a pool attaches to no relay");
  if (settings.pool && settings.fleetKey !== undefined)
    throw invalid("--fleet", "cannot go with --pool: a pool can carry a fleet's calls, but not join one");
  if (settings.pool && typeof settings.passphrase === "string")
    throw invalid("a passphrase", "cannot go with --pool: a pool's key takes none");
  const unknown = Object.keys(settings).filter((name) => !(name in known));
  if (unknown.length > 0)
    process.emitWarning(`startNode has no such settings, and ignores them: ${unknown.join(", ")}`);
}

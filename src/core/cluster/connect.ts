import { checkServerIdentity, type PeerCertificate } from "node:tls";
import {
  type ConnectionOptions,
  connect,
  credsAuthenticator,
  type NatsConnection,
  nkeyAuthenticator,
  type TlsOptions,
} from "@nats-io/transport-node";
import { invalid, messageOf, unavailable } from "../../base/errors.js";
import type { Limits } from "../../base/limits.js";
import type { PoolSettings } from "./settings.js";

/** Connects once, or says why not. From then on the connection is retried without limit. */
export async function connectTo(settings: PoolSettings, limits: Limits): Promise<NatsConnection> {
  const urls = settings.servers.map(urlOf);
  if (urls.length === 0) throw invalid("--pool", "must name a NATS server");
  const servers = urls.map(({ hostname, port }) => `${hostname}:${port || 4222}`);
  const tls = Object.fromEntries(Object.entries(settings.tls ?? {}).filter(([, pem]) => pem));
  const needsTls = Object.keys(tls).length > 0 || urls.some(({ protocol }) => protocol === "tls:");
  const login = loginWith(urls, settings.credentials);
  // The client checks a server that it has dialled by its IP address against "localhost".
  const checkName = (host: string, certificate: PeerCertificate): Error | undefined =>
    urls.some(({ hostname }) => !checkServerIdentity(hostname.replace(/^\[|]$/g, ""), certificate))
      ? undefined
      : checkServerIdentity(host, certificate);
  try {
    return await connect({
      servers,
      name: "voltmesh",
      noEcho: true,
      noAsyncTraces: true,
      timeout: limits.poolAnswerMs,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 250,
      ignoreAuthErrorAbort: true,
      pingInterval: limits.poolSilenceMs / 3,
      maxPingOut: 2,
      ...(needsTls && { tls: { ...tls, checkServerIdentity: checkName } as TlsOptions }),
      ...login,
    });
  } catch (error) {
    throw unavailable(`cannot connect to NATS at ${servers.join(", ")}: ${messageOf(error)}`);
  }
}

/** The text may hold a password, so no error repeats it. */
function urlOf(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.hostname && ["nats:", "tls:"].includes(url.protocol)) return url;
  throw invalid("--pool", "must be like nats://host:4222 or tls://host:4222, with commas between several");
}

function loginWith(urls: readonly URL[], credentials: string | undefined): ConnectionOptions {
  if (credentials !== undefined) {
    const seed = /^SU[A-Z2-7]{56}(?=\s*$)/m.exec(credentials)?.[0];
    if (!seed) throw invalid("--pool-creds", "must be a NATS credentials file, or hold a user's seed");
    const hasJwt = credentials.includes("USER JWT");
    return {
      authenticator: hasJwt ? credsAuthenticator(Buffer.from(credentials)) : nkeyAuthenticator(Buffer.from(seed)),
    };
  }
  const { username = "", password = "" } = urls.find((url) => url.username) ?? {};
  const user = decodeURIComponent(username);
  const pass = decodeURIComponent(password);
  return pass ? { user, pass } : user ? { token: user } : {};
}

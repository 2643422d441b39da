/** How a relay joins a pool. The texts are those of files, not their paths. */
export interface PoolSettings {
  /** NATS servers, such as "nats://host:4222" or "tls://user:password@host". */
  readonly servers: readonly string[];
  /** What `voltmesh pool init` wrote. */
  readonly key: string;
  /** NATS credentials: a JWT with its seed, or a seed alone. */
  readonly credentials?: string | undefined;
  /** In PEM: the servers' authority, and a client certificate with its key. Any of them makes TLS a must. */
  readonly tls?: Partial<Record<"ca" | "cert" | "key", string | undefined>> | undefined;
  /** How many servers keep the pool's records, and by default each wire. Default: 3 in a cluster, else 1. */
  readonly replicas?: number | undefined;
}

/** JetStream allows no more. */
export const maxReplicas = 5;

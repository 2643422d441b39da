/** The resource kinds that mean something to a node. Applications may add any others. */
export const Kind = {
  root: "volt:volt",
  identity: "volt:identity",
  group: "volt:group",
  systemFolder: "volt:system-folder",
  service: "volt:service",
  tcpService: "volt:tcp-service",
  relay: "volt:volt-link",
  httpForwarder: "volt:http-forwarder",
  httpFileServer: "volt:http-file-server",
  publishedFolder: "volt:published-folder",
  credential: "volt:verifiable-credential",
  folder: "volt:folder",
  linkedFolder: "volt:symbolic-link",
  mirroredFolder: "volt:mirrored-link",
  file: "volt:file",
  symbolicLink: "volt:file-link",
  wire: "volt:wire",
  synapse: "volt:synapse",
  syncDatabase: "volt:sync-database",
  secret: "volt:secret",
  transitKey: "volt:transit-key",
  synapseConnection: "volt:synapse-link",
} as const;

/** The types of an identity's aliases that mean something to a node. */
export const AliasType = { key: "volt:public-key", group: "volt:group", email: "volt:email" } as const;

/** A kind or an action with the older "tdx:" prefix made "volt:". */
export function canonicalTerm(term: string): string {
  return term.startsWith("tdx:") ? `volt:${term.slice(4)}` : term;
}

/** Whether a list of kinds has any of the wanted ones, under either prefix. */
export function hasKind(kinds: readonly string[], ...wanted: string[]): boolean {
  return kinds.some((kind) => wanted.includes(canonicalTerm(kind)));
}

export function holdsDocuments(kinds: readonly string[]): boolean {
  return hasKind(kinds, Kind.syncDatabase, Kind.synapse);
}

/** The attributes that are a wire's settings. */
export const WireAttribute = {
  persist: "volt:wire-persist",
  maxAgeSeconds: "volt:wire-max-age",
  maxBytes: "volt:wire-max-bytes",
  maxMessages: "volt:wire-max-messages",
  replicas: "volt:wire-replicas",
  format: "volt:wire-format",
  schema: "volt:wire-schema",
} as const;

/** The attributes that tell how a synapse connection is doing. The node sets them, and stores none. */
export const ConnectionAttribute = {
  state: "volt:connection-state",
  lastError: "volt:connection-error",
  remoteNodeId: "volt:remote-volt-identity",
  remoteSynapseId: "volt:remote-synapse-id",
} as const;

/** On a publication, where visitors find it. */
export const siteUrlAttribute = "volt:published-url";

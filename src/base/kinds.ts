/** The resource kinds that mean something to a node. Applications may add any others. */
export const Kind = {
  root: "volt:volt",
  identity: "volt:identity",
  group: "volt:group",
  systemFolder: "volt:system-folder",
  service: "volt:service",
  tcpService: "volt:tcp-service",
  grpcService: "volt:grpc-service",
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
  database: "volt:database",
  sqliteDatabase: "volt:sqlite-database",
  dataView: "volt:sqlite-view",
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

/** What a resource is to the calls on files. "other" has data or a job of its own: it takes no content, and no sync deletes it. */
export type Role = "file" | "link" | "folder" | "other";

export interface KindTraits {
  readonly kind: string;
  /** What a listing calls it. */
  readonly label: string;
  readonly role: Role;
}

/** The most specific come first. */
const traits: KindTraits[] = [
  { kind: Kind.group, label: "group", role: "other" },
  { kind: Kind.identity, label: "identity", role: "other" },
  { kind: Kind.service, label: "service", role: "other" },
  { kind: Kind.credential, label: "credential", role: "other" },
  { kind: Kind.synapse, label: "synapse", role: "other" },
  { kind: Kind.syncDatabase, label: "sync-database", role: "other" },
  { kind: Kind.wire, label: "wire", role: "other" },
  { kind: Kind.dataView, label: "view", role: "other" },
  { kind: Kind.sqliteDatabase, label: "database", role: "other" },
  { kind: Kind.secret, label: "secret", role: "other" },
  { kind: Kind.transitKey, label: "transit-key", role: "other" },
  { kind: Kind.folder, label: "folder", role: "folder" },
  { kind: Kind.symbolicLink, label: "link", role: "link" },
  { kind: Kind.file, label: "file", role: "file" },
  { kind: Kind.tcpService, label: "tcp-service", role: "other" },
  { kind: Kind.grpcService, label: "grpc-service", role: "other" },
  { kind: Kind.relay, label: "relay", role: "other" },
  { kind: Kind.synapseConnection, label: "connection", role: "other" },
  { kind: Kind.httpForwarder, label: "forwarder", role: "other" },
  { kind: Kind.httpFileServer, label: "file-server", role: "other" },
  { kind: Kind.publishedFolder, label: "publication", role: "other" },
];

const roleByKind = new Map(traits.map(({ kind, role }) => [kind, role]));

/** For a kind that a feature of the node adds. To a client that does not know it, it is "other". */
export function declareKind(added: KindTraits): void {
  if (roleByKind.has(added.kind)) return;
  traits.push(added);
  roleByKind.set(added.kind, added.role);
}

/** The one word for a resource with these kinds. */
export function labelOf(kinds: readonly string[]): string {
  return traits.find(({ kind }) => hasKind(kinds, kind))?.label ?? "other";
}

/** Whether any of the kinds has one of these roles. A synapse, for one, is both a folder and "other". */
export function hasRole(kinds: readonly string[], ...roles: Role[]): boolean {
  return kinds.some((kind) => roles.includes(roleByKind.get(canonicalTerm(kind)) as Role));
}

/** The Volt API lets any resource have children. By path, they go only into a folder, or into what has no known kind. */
export function takesChildren(kinds: readonly string[]): boolean {
  return hasRole(kinds, "folder") || !hasRole(kinds, "file", "link", "other");
}

export const documentKinds: readonly string[] = [Kind.syncDatabase, Kind.synapse];

export function holdsDocuments(kinds: readonly string[]): boolean {
  return hasKind(kinds, ...documentKinds);
}

/** On a synapse: writes by path store new objects and arrays as plain values. */
export const plainValuesAttribute = "volt:synapse-plain-values";

/** The official clients give the database kinds to wires and synapses too. */
export function isDatabase(kinds: readonly string[]): boolean {
  return hasKind(kinds, Kind.sqliteDatabase) && !hasKind(kinds, Kind.wire, Kind.dataView, ...documentKinds);
}

export function takesEncryptedFlag(kinds: readonly string[]): boolean {
  return hasKind(kinds, Kind.wire, ...documentKinds) || isDatabase(kinds);
}

/** The attributes that are a database's flags. */
export const DatabaseAttribute = {
  encrypted: "volt:db-encrypted",
  readAudit: "volt:db-read-audit",
  writeAudit: "volt:db-write-audit",
} as const;

/** The attributes that are a wire's settings. */
export const WireAttribute = {
  persist: "volt:wire-persist",
  table: "volt:wire-persist-table",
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

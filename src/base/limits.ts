import { Code, invalid, VoltError } from "./errors.js";

const KiB = 1024;
const MiB = 1024 * KiB;
const secondMs = 1000;
const dayMs = 24 * 60 * 60 * secondMs;

/** Every bound on a size, a count or a wait. `docs/limits.md` says what happens past each. */
export const defaultLimits = {
  /** A request, unless its method allows more. gRPC's usual figure. */
  maxRequestBytes: 4 * MiB,
  /** A request to a method that strangers may call. A DID document with a few credentials fits. */
  maxAnonymousRequestBytes: 256 * KiB,
  /** File content in one message, as the Volt API promises. */
  maxContentBytes: 64 * MiB,
  /** Unsent output of one call before its handler waits. Enough to keep small messages pipelined. */
  maxUnsentBytes: 256 * KiB,
  /** What a peer may send on one HTTP/2 stream unread: 40 MiB/s at a 100 ms round trip. */
  streamWindowBytes: 4 * MiB,
  /** Calls at once on one connection. */
  maxCallsPerConnection: 4096,
  /** Time between HTTP/2 pings on a quiet connection, which closes after twice this in silence. Under common NAT time-outs. */
  keepaliveMs: 25 * secondMs,
  /** How long a stopping node waits for callers to take their last messages. */
  shutdownGraceMs: secondMs,
  /** How long `serve` may take to stop before it exits anyway. Under the 5 s that it promises. */
  maxShutdownMs: 4 * secondMs,
  /** Connections to each port. Twice the nodes that a relay holds. */
  maxConnections: 20_000,
  /** Calls at once of one guest: four full connections. */
  maxCallsPerIdentity: 16_384,

  /** Connections and TLS tunnels on which nobody has shown a session yet. */
  maxStrangerConnections: 1024,
  /** Calls and HTTP requests of strangers at once. Each can hold a request and an answer in memory. */
  maxStrangerCalls: 256,
  /** Calls to Authenticate from one address that are not approved. A hundred devices that wait ask this often. */
  maxJoinRequestsPerMinute: 6000,

  /** How far ahead a token's `exp` may lie. The web client can keep one token for hours. */
  maxTokenLifeMs: dayMs,
  /** How far ahead of the node's clock a token's `iat` and `nbf` may lie. */
  maxClockSkewMs: 60 * secondMs,
  /** The life of a client certificate. */
  certificateLifeMs: 365 * dayMs,
  /** Sessions waiting for approval. Anyone who can reach the node can make one. */
  maxPendingSessions: 256,
  /** How long a session may wait for approval. */
  pendingSessionLifeMs: dayMs,
  /** Sessions of one identity, or of one key with no DID. Each device needs one. */
  maxSessionsPerIdentity: 256,
  /** Keys, groups and other names of one identity, which are read on each access check. */
  maxIdentityAliases: 64,
  /** Connect streams of one identity. Each is asked about every event. */
  maxConnectionsPerIdentity: 256,
  /** The life of an invitation or a one-time token. */
  maxCodeLifeMs: 30 * dayMs,
  /** Unused invitations and one-time tokens of one session. Enough to prepare a fleet. */
  maxCodesPerSession: 1024,
  /** One DID document: dozens of keys fit. */
  maxDidDocumentBytes: 16 * KiB,
  /** One credential, which is kept with each session that presents it. */
  maxCredentialBytes: 16 * KiB,
  /** Credentials presented at once. Strangers may, and each costs a signature check for every key of its issuer. */
  maxSessionCredentials: 16,
  /** Wrong challenge codes from one address, which makes guessing slow. */
  maxWrongCodesPerMinute: 30,

  /** One identity's requests for access that wait. */
  maxPendingRequests: 64,
  /** How long such a request may wait. */
  pendingRequestLifeMs: 7 * dayMs,
  /** Rules for one subject on one resource, which each access check reads. All credential lookups count as one subject. */
  maxRulesPerSubject: 64,
  /** One custom policy. Each access check evaluates it. */
  maxPolicyBytes: 64 * KiB,
  /** How often open calls are checked for what time alone has ended. Changes are acted on at once. */
  recheckMs: 10 * secondMs,
  /** Entries of each event in the audit log. The oldest make way. */
  maxAuditEntries: 100_000,
  /** Refusals of one caller that get an entry. Each is a write that a stranger can cause. */
  maxAuditedRefusalsPerMinute: 60,
  /** How far a Connect stream may fall behind its events. */
  maxEventBacklogBytes: 16 * MiB,

  /** A name, alias, kind, id or attribute name. Longer than any file system allows. */
  maxNameBytes: KiB,
  /** One resource's metadata, which is read and cached whole. */
  maxResourceBytes: MiB,
  /** Kinds, aliases and attribute values on one resource, each of which is an index entry. */
  maxResourceTerms: 4096,
  /** Ancestors of one resource. Each access check visits them all. */
  maxAncestors: 256,
  /** Values in one search. */
  maxSearchTerms: 1024,
  /** Patterns with a "*" in one filter. Each is tried on each value of each candidate. */
  maxSearchPatterns: 32,
  /** A list of resources in one answer, by their size on disk. */
  maxListBytes: 32 * MiB,
  /** Changes in one batch, and rules in one save. Other writers wait meanwhile. */
  maxBatchChanges: 1000,
  /** Resources copied by one call. Other writers wait meanwhile. */
  maxCopyResources: 10_000,
  /** Metadata and documents in one copy or batch, all of which are in memory until the commit. */
  maxCopyBytes: 64 * MiB,
  /** Decoded records kept in memory, counted by their size on disk. */
  recordCacheBytes: 16 * MiB,
  /** One guest's resources without their content, at 1 KiB each and their own size. Over a million files. */
  maxMetadataBytesPerIdentity: 2048 * MiB,
  /** The newest part of the store, whose checksums a start waits for. The rest follows at once. */
  startCheckBytes: 32 * MiB,
  /** Time between checks of all the store's checksums. */
  scrubMs: dayMs,

  /** A block of a download. The official client takes at most 4 MiB in a message. */
  downloadBlockBytes: 256 * KiB,
  /** A `file_path`, or what a symbolic link says. Linux's own figure. */
  maxPathBytes: 4 * KiB,
  /** Names in a path below a folder on disk. Each is an open file while the path is followed. */
  maxDiskDepth: 100,
  /** File calls of one identity that run at once. Each holds a file or two open. */
  maxFileCallsPerIdentity: 1024,
  /** How long a broken upload is kept to be resumed. */
  partialUploadLifeMs: dayMs,
  /** Broken uploads that are kept for one identity. Several times what `put -r` has in flight. */
  maxPartialUploads: 64,
  /** Other people's files with some content that are tried, to find one that an uploader may read. */
  maxHoldersTried: 256,
  /** How long what is appended without `eager_flush` waits to be synced and seen. */
  appendFlushMs: 100,
  /** How much of that there may be before the node stops reading the upload. */
  maxUnsavedAppendBytes: 8 * MiB,
  /** Time between looks at a file on disk that is being followed. */
  followPollMs: 250,
  /** How long a mirror gathers changes on disk before it acts on them. */
  mirrorDelayMs: 100,
  /** Time between a mirror's full scans, which find what the system does not report, as on a network drive. */
  mirrorRescanMs: 300 * secondMs,
  /** Entries in `file_quota`. Each change of a file is checked against them. */
  maxFileQuotas: 1024,

  /** One wire message: what the official client can still receive through a tunnel. */
  maxWireMessageBytes: 4 * MiB - 4 * KiB,
  /** Publishers wait while every subscriber is at least this far behind. */
  wirePaceBytes: MiB,
  /** How long they wait before those subscribers count as stalled. */
  wireStallMs: 10 * secondMs,
  /** How far one subscriber may fall behind the fastest. */
  maxWireBacklogBytes: 16 * MiB,
  /** Messages in one batch. Each is an object in memory, however short it is. */
  maxBatchMessages: 16_384,
  /** A producer's messages that are not on disk yet, before the node stops reading its stream. */
  maxUnsavedWireBytes: 2 * MiB,
  /** The latest messages of a wire with listeners that stay in memory. */
  recentWireBytes: MiB,
  /** Time between looks for messages that have grown too old. A reader never waits for one. */
  wireAgeCheckMs: 60 * secondMs,
  /** Named producers of one identity on one wire. Each is kept for as long as the wire is. */
  maxProducersPerIdentity: 1024,
  /** How long the count of a temporary producer that has broken off is kept. */
  temporaryProducerLifeMs: dayMs,
  /** Named consumers of one identity on one wire. */
  maxConsumersPerIdentity: 256,
  /** Messages that one named consumer has been given and has not acknowledged. They are saved with each acknowledgement. */
  maxUnacknowledged: 10_000,
  /** How long a call of a shared consumer may hold a message, unless it says otherwise. */
  sharedAckWaitMs: 30 * secondMs,
  /** Forwards of one wire. Each has a connection. */
  maxForwardsPerWire: 16,
  /** Wires that one message is forwarded from. */
  maxForwardHops: 16,
  /** Keys that a forward tells apart in its queue. */
  maxForwardKeys: 100_000,
  /** Wires in one query, each with a page in memory. */
  maxQueryWires: 512,
  /** The latest messages that a query can ask for. */
  maxQueryLast: 10_000,
  /** Entries in `trusted_operators`. */
  maxTrustedOperators: 256,
  /** One JSON Schema. */
  maxSchemaBytes: 64 * KiB,
  /** One step of checking against a caller's schema or pattern, during which the node does nothing else. */
  maxCheckMs: 2 * secondMs,

  /** One document on disk, with the edits since its last snapshot. It is loaded whole. */
  maxDocumentBytes: 512 * MiB,
  /** One Yjs update, its chunks joined. */
  maxDocumentUpdateBytes: 64 * MiB,
  /** Items in a client's update beyond 4 for each byte. Only deleted ones take no room, and each costs memory. */
  maxUpdateItems: 1_000_000,
  /** The same, from another node, which sends a document's whole past at once. */
  maxMergeItems: 8_000_000,
  /** Clients whose presence one stream speaks for. */
  maxAwarenessClients: 256,
  /** Subdocuments that one provider syncs. Each is a call. */
  maxSubdocuments: 1024,
  /** One awareness update. Presence is a name and a cursor. */
  maxAwarenessBytes: MiB,
  /** An editor's updates that are not on disk yet, before the node stops reading its stream. */
  maxUnsavedDocumentBytes: MiB,
  /** How far an editor may fall behind the others. */
  maxDocumentBacklogBytes: 64 * MiB,
  /** How long a document that nobody uses stays loaded. */
  documentIdleMs: 30 * secondMs,
  /** A document above this size on disk is worked on in the second thread, where it holds up no small one. */
  smallDocumentBytes: 512 * KiB,
  /** Objects and arrays inside each other, in a document that is read or written as JSON. */
  maxDocumentDepth: 128,
  /** The JSON of one answer, or of what one edit changed for one watched path. */
  maxDocumentJsonBytes: 64 * MiB,
  /** One document's metadata, with its schemas. */
  maxDocumentMetadataBytes: 256 * KiB,
  /** One JSONPath. */
  maxJsonPathBytes: 4 * KiB,
  /** Different paths that are watched in one document. Each edit is held against them all. */
  maxWatchedPaths: 1024,
  /** Versions in one answer. */
  maxVersionsListed: 1000,
  /** Synapse connections of one node. Each has a socket. */
  maxSynapseConnections: 1024,
  /** Edits that wait for a slow connection. Past this they are dropped, and sent later as a difference. */
  maxReplicationBacklogBytes: 8 * MiB,
  /** What one document lacks of another node's. It is held in memory whole. */
  maxReplicatedUpdateBytes: 256 * MiB,
  /** Documents and blobs that a connection has been offered, and has not got yet. */
  maxReplicationWants: 1_000_000,

  /** Connections to exposed TCP services, each of which takes a socket, of one identity. */
  maxForwardsPerIdentity: 256,

  /** Sessions of one identity that have a lease. All of a role's workloads are one identity. */
  maxLeasesPerIdentity: 1024,
  /** How long refreshing can keep a session, and a secret id's life. */
  maxLeaseMs: 365 * dayMs,
  /** Scopes, networks, groups or rules in one list of a token, a role or an issuer; and passkeys of one user. */
  maxLoginTerms: 64,
  /** Tokens that have each made the next. Every call is held against them all. */
  maxTokenDepth: 8,
  /** Unused secret ids of one role. */
  maxSecretIds: 10_000,
  /** Failed logins of people from one address. */
  maxLoginFailuresPerMinute: 30,
  /** Wrong passwords or codes for one name, before each further try must wait twice as long as the last. */
  freeLoginFailures: 5,
  /** The longest such wait: about a hundred guesses a day. */
  maxLoginWaitMs: 15 * 60 * secondMs,
  /** Passwords that wait to be checked. Each takes a quarter of a second. */
  maxWaitingPasswords: 32,
  /** The time to finish a login that has begun; and after one, to change how one logs in. */
  loginTicketMs: 10 * 60 * secondMs,
  /** How long an issuer's keys and addresses are remembered, and so how long a withdrawn key still works. */
  issuerCacheMs: 10 * 60 * secondMs,
  /** The least time between two requests for a cluster's keys, which anyone can cause with an unknown key id. */
  issuerRetryMs: 10 * secondMs,
  /** One version of a secret. A chain of certificates fits. */
  maxSecretBytes: 128 * KiB,
  /** Versions that a secret keeps. */
  maxSecretVersions: 16,
  /** What a transit key encrypts at once. Its ciphertext still fits a request. */
  maxTransitBytes: 2 * MiB,
  /** Versions of a transit key, none of which is ever dropped. Daily rotation for eleven years. */
  maxKeyVersions: 4096,
  /** Distributions of one node. */
  maxDistributions: 1024,
  /** How often a distribution looks at the other node with no change here, to mend copies that were lost there. */
  distributionCheckMs: 10 * 60 * secondMs,

  /** Entries in `http_origins`. Each request from a page is held against them. */
  maxHttpOrigins: 256,
  /** Files and folders in one zip, whose list is in memory. */
  maxZipEntries: 100_000,
  /** Forwarders, file servers and publications of one node. */
  maxSites: 1024,
  /** Requests at once to the sites of one node. Anyone can make them, so they get only a part of its tunnels. */
  maxSiteRequests: 512,

  /** Tunnels at once to one target. */
  maxTunnelsPerTarget: 4096,
  /** Tunnels at once of one caller on a relay, unless `relay_quota` says otherwise. Less than a target takes. */
  maxTunnelsPerCaller: 1024,
  /** Nodes attached to one relay. */
  maxAttachedNodes: 10_000,
  /** Nodes that one attached relay says are behind it. */
  maxNodesBehindRelay: 10_000,
  /** Relays that one tunnel passes. */
  maxRelayHops: 4,
  /** Relays of one node, and addresses of one relay. */
  maxUplinks: 16,
  /** Entries in `relay_allow`, `relay_deny` or `relay_quota`. Each tunnel is checked against them. */
  maxRelayRules: 1024,
  /** Unread frames of one tunnel, besides its largest. Only a peer that ignores credit gets there. */
  maxTunnelBacklogBytes: 8 * MiB,
  /** How long a stranger may hold a stream or a tunnel without saying what it wants. */
  handshakeMs: 30 * secondMs,
  /** How long a client or an uplink waits for a connection to open. */
  connectTimeoutMs: 15 * secondMs,
  /** Time between a node's pings to its relay. */
  pingIntervalMs: 10 * secondMs,
  /** Silence after which a Connect stream counts as dead. */
  pingTimeoutMs: 30 * secondMs,
  /** Unanswered pings in a row after which an uplink counts as down. */
  probesToDown: 2,
  /** Answered pings in a row after which it counts as up again. */
  probesToUp: 3,
  /** How long a changed uplink has to prove that it works. */
  uplinkTrialMs: 20 * secondMs,
  /** How long a client with several ways to a node waits on a silent one, or for a cheaper one. */
  failoverMs: 1500,
  /** Time between exchanges with a relay's registries. */
  registrySyncMs: 30 * secondMs,
  /** The first wait before dialling a relay again. It doubles with each failure. */
  minRedialMs: 100,
  /** The longest such wait. */
  maxRedialMs: 10 * secondMs,

  /** How long a pool's write or read waits for JetStream. Its servers take up to 9 s to elect a leader. */
  poolWaitMs: 20 * secondMs,
  /** How long a member waits for one answer, from NATS or another member. */
  poolAnswerMs: 3 * secondMs,
  /** Time between a member's pings to the others. */
  poolPingMs: secondMs,
  /** Silence after which a member, a crossing or a NATS server counts as dead. */
  poolSilenceMs: 6 * secondMs,
  /** Time between looks for changes whose news was lost. Well under the second that a revocation may take. */
  poolPollMs: 400,
  /** How long a member stays on the roll without renewing its entry. Longer than an election. */
  poolMemberLifeMs: 15 * secondMs,
  /** How long a route stays in the store without being renewed. It is void as soon as its member has gone. */
  poolRouteLifeMs: 600 * secondMs,
  /** Entries in the pool's journal between two checkpoints, at least. */
  poolCheckpointEntries: 4096,
  /** Persistent wires of one guest on a pool. Each is a stream, which costs NATS a consensus group. */
  maxPoolWiresPerIdentity: 16,
};

export type Limits = Readonly<typeof defaultLimits>;

/** A timer set for longer would fire at once. */
export const maxTimerMs = 2 ** 31 - 1;
/** Those in milliseconds that are compared with the clock, and set no timer. */
const spans = /(Life|Lease|Skew|Cache|Ticket|LoginWait)Ms$/;

/** The defaults, with some changed. */
export function limitsWith(changes: Partial<Limits> = {}): Limits {
  const limits: Record<string, number> = { ...defaultLimits };
  for (const [name, value] of Object.entries(changes)) {
    if (!Object.hasOwn(defaultLimits, name)) process.emitWarning(`there is no limit ${name}, so it is ignored`);
    else if (value === undefined) continue;
    else if (!(value >= 0)) throw invalid(`the limit ${name}`, "must be a number from 0 up");
    else limits[name] = name.endsWith("Ms") && !spans.test(name) ? Math.min(value, maxTimerMs) : value;
  }
  return limits as Limits;
}

/** A connection may have this many streams' windows in flight. */
export const windowsPerConnection = 4;

/** What a queued message costs in memory, besides its bytes. */
export const messageOverheadBytes = 64;

/** Room for the fields and encryption around a message's content. */
export const envelopeBytes = 64 * KiB;

/** A refusal that names the limit behind it. */
export function overLimit(what: string, limits: Limits, name: keyof Limits, advice = ""): VoltError {
  return new VoltError(Code.ResourceExhausted, `${what}: ${name} is ${limits[name]}${advice && `; ${advice}`}`);
}

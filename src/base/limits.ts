import { Code, invalid, VoltError } from "./errors.js";

const KiB = 1024;
const MiB = 1024 * KiB;
const secondMs = 1000;
const dayMs = 24 * 60 * 60 * secondMs;

/**
 * The configurable bounds on sizes, counts and waits. Past one, a call gets RESOURCE_EXHAUSTED unless its comment says
 * otherwise. `npm run generate` turns these comments into `docs/limits.md`, with each line comment as a heading.
 */
export const defaultLimits = {
  // Calls
  /** One request, after decompression, unless its method allows more. This is gRPC's usual figure. */
  maxRequestBytes: 4 * MiB,
  /** A request that needs no session, or the first message of `Connect` or `Invoke`. A few credentials fit. */
  maxAnonymousRequestBytes: 256 * KiB,
  /** File content in one message, as the Volt API promises. */
  maxContentBytes: 64 * MiB,
  /** Unsent output of one call, enough to pipeline small messages. The sender then waits. */
  maxUnsentBytes: 256 * KiB,
  /** Unread data on one HTTP/2 stream, which allows 40 MiB/s at a 100 ms round trip. The peer then waits. */
  streamWindowBytes: 4 * MiB,
  /**
   * Concurrent calls on one connection. Further calls wait, or replace abandoned subscriptions.
   * Node.js 26 refuses some instead, because it goes on counting a call that has just ended.
   */
  maxCallsPerConnection: 4096,
  /** Interval between pings, below common NAT timeouts. A connection closes after twice this much silence. */
  keepaliveMs: 25 * secondMs,
  /** How long a stopping node waits for callers to read their last messages, and for SQL processes. */
  shutdownGraceMs: secondMs,
  /** How long `serve` may take to stop. It then kills itself, losing nothing that was acknowledged. */
  maxShutdownMs: 4 * secondMs,
  /** Connections to each port, twice a relay's nodes. More are closed. The open-file limit must allow them. */
  maxConnections: 20_000,
  /** Concurrent calls of one guest: four full connections. */
  maxCallsPerIdentity: 16_384,

  // Unauthenticated callers
  /** Connections and TLS tunnels with no session yet. More wait, or evict one from the busiest address. */
  maxStrangerConnections: 1024,
  /** Concurrent unauthenticated calls and HTTP requests, including link downloads. Each holds memory. */
  maxStrangerCalls: 256,
  /** Unapproved `Authenticate` calls from one address, enough for a hundred waiting devices. */
  maxJoinRequestsPerMinute: 6000,

  // Sessions
  /** How far ahead a signed token may expire (`UNAUTHENTICATED`). The web client keeps one for hours. */
  maxTokenLifeMs: dayMs,
  /** How far ahead a token's `iat` and `nbf` may be (`UNAUTHENTICATED`). */
  maxClockSkewMs: 60 * secondMs,
  /** Lifetime of a client certificate. */
  certificateLifeMs: 365 * dayMs,
  /** Sessions waiting for approval, which anyone can create. */
  maxPendingSessions: 256,
  /** How long a session waits for approval before it may be dropped. */
  pendingSessionLifeMs: dayMs,
  /** Sessions of one identity or key. Expired sessions are removed first. */
  maxSessionsPerIdentity: 256,
  /** Keys, groups and names of one identity. Each access check reads them. */
  maxIdentityAliases: 64,
  /** `Connect` streams of one identity. Every event is checked against each. */
  maxConnectionsPerIdentity: 256,
  /** Lifetime of an invitation, one-time token or link (`INVALID_ARGUMENT`). */
  maxCodeLifeMs: 30 * dayMs,
  /** Unused invitations and one-time tokens of one session, enough for a fleet. */
  maxCodesPerSession: 1024,
  /** One DID document. Dozens of keys fit. */
  maxDidDocumentBytes: 16 * KiB,
  /** One credential, which is stored with each session. A larger one grants nothing. */
  maxCredentialBytes: 16 * KiB,
  /** Credentials presented at once. Anyone may present them, and each costs signature checks. */
  maxSessionCredentials: 16,
  /** Wrong challenge codes from one address, to slow guessing. */
  maxWrongCodesPerMinute: 30,

  // Access and events
  /** Unanswered access requests of one identity. */
  maxPendingRequests: 64,
  /** How long an access request waits. */
  pendingRequestLifeMs: 7 * dayMs,
  /** Rules for one subject on one resource. All credential lookups count as one subject. */
  maxRulesPerSubject: 64,
  /** One custom policy, which each access check evaluates. */
  maxPolicyBytes: 64 * KiB,
  /** How long a stream may outlast an expired session, credential or policy condition. */
  recheckMs: 10 * secondMs,
  /** Audit entries of each event type. The oldest are dropped. */
  maxAuditEntries: 100_000,
  /** Audited refusals of one caller, since each costs a write. The rest are counted. */
  maxAuditedRefusalsPerMinute: 60,
  /** How far a `Connect` stream may fall behind its events. */
  maxEventBacklogBytes: 16 * MiB,

  // Resources and the store
  /** A name, alias, kind, id or attribute name (`INVALID_ARGUMENT`). File systems allow less. */
  maxNameBytes: KiB,
  /** One resource's metadata, which is cached whole. */
  maxResourceBytes: MiB,
  /** Kinds, aliases and attribute values of one resource. Each is an index entry. */
  maxResourceTerms: 4096,
  /** Ancestors of one resource. Each access check visits them. */
  maxAncestors: 256,
  /** Values in one search. */
  maxSearchTerms: 1024,
  /** Patterns with `*` in one filter. Each is tried on every candidate. */
  maxSearchPatterns: 32,
  /** Stored size of the resources in one response. */
  maxListBytes: 32 * MiB,
  /** Changes in one batch, or rules in one save. Other writers wait meanwhile. */
  maxBatchChanges: 1000,
  /** Resources copied by one call. Other writers wait meanwhile. */
  maxCopyResources: 10_000,
  /** Metadata and documents in one copy or batch, held in memory. File content is not counted. */
  maxCopyBytes: 64 * MiB,
  /** Stored size of cached records. The oldest are evicted. */
  recordCacheBytes: 16 * MiB,
  /** One guest's metadata, plus 1 KiB for each resource: over a million files. */
  maxMetadataBytesPerIdentity: 2048 * MiB,
  /** The newest tables, whose checksums are verified before the node starts. */
  startCheckBytes: 32 * MiB,
  /** Interval between verifications of all the store's checksums. */
  scrubMs: dayMs,

  // Files
  /** One download block, or four times this on a fast link. The official client accepts 4 MiB. */
  downloadBlockBytes: 256 * KiB,
  /** A `file_path` or a symbolic link's target, as on Linux. */
  maxPathBytes: 4 * KiB,
  /** Path components below a folder on disk. Each holds a file descriptor. */
  maxDiskDepth: 100,
  /** Concurrent file calls of one identity, each holding open files. More wait. */
  maxFileCallsPerIdentity: 1024,
  /** How long an interrupted upload can be resumed. */
  partialUploadLifeMs: dayMs,
  /** Interrupted uploads kept for one identity. The oldest are dropped. */
  maxPartialUploads: 64,
  /** Other people's identical files that are searched for a readable one. The content is then uploaded. */
  maxHoldersTried: 256,
  /** Delay before appended bytes are synced and visible, without `eager_flush`. */
  appendFlushMs: 100,
  /** Appended bytes not yet synced. The sender then waits. */
  maxUnsavedAppendBytes: 8 * MiB,
  /** Polling interval for a followed file on disk. */
  followPollMs: 250,
  /** How long a mirror collects changes before applying them. */
  mirrorDelayMs: 100,
  /** Interval between a mirror's full scans, which find unreported changes. */
  mirrorRescanMs: 300 * secondMs,
  /** How long the content that a sync replaces or deletes is kept, unless the sync asks for another time. */
  fileVersionLifeMs: 30 * dayMs,
  /** The longest time that it may ask for. */
  maxFileVersionLifeMs: 366 * dayMs,
  /** Changed paths that wait for one two-way sync. Past this, it is sent its whole folder again. */
  maxFollowedChanges: 20_000,
  /** Entries in `file_quota`, which each write checks. */
  maxFileQuotas: 1024,

  // Wires
  /** One message: the most that the official client can receive through a tunnel. */
  maxWireMessageBytes: 4 * MiB - 4 * KiB,
  /** Publishers wait while every subscriber is this far behind. */
  wirePaceBytes: MiB,
  /** How long publishers wait. The subscribers are then dropped, or continue from disk. */
  wireStallMs: 10 * secondMs,
  /** How far one subscriber may lag. It is then dropped, or continues from disk. */
  maxWireBacklogBytes: 16 * MiB,
  /** Messages in one batch. Even an empty one costs memory. */
  maxBatchMessages: 16_384,
  /** A producer's messages not yet on disk. It then waits. */
  maxUnsavedWireBytes: 2 * MiB,
  /** Recent messages cached for a wire that has readers. */
  recentWireBytes: MiB,
  /** Interval between checks for expired messages. Opening a reader also checks. */
  wireAgeCheckMs: 60 * secondMs,
  /** One identity's named producers on one wire, which are kept permanently. */
  maxProducersPerIdentity: 1024,
  /** How long a disconnected unnamed producer can still safely resend a batch. */
  temporaryProducerLifeMs: dayMs,
  /** One identity's named consumers on one wire. */
  maxConsumersPerIdentity: 256,
  /** A named consumer's unacknowledged messages, saved with each acknowledgement. More wait. */
  maxUnacknowledged: 10_000,
  /** Default time before a shared consumer's message is redelivered. */
  sharedAckWaitMs: 30 * secondMs,
  /** Forwards of one wire, and likewise its MQTT bridges. Each has a connection. */
  maxForwardsPerWire: 16,
  /** Times that one message is forwarded. It then counts as lost. */
  maxForwardHops: 16,
  /** Keys that `--latest` distinguishes. Messages with further keys are all sent. */
  maxForwardKeys: 100_000,
  /** One node's wires in a query. Each holds a page in memory. */
  maxQueryWires: 512,
  /** The groups in one node's answer to an aggregate, times the fields that it adds up. */
  maxQueryGroups: 200_000,
  /** Largest value of `query --last`. */
  maxQueryLast: 10_000,
  /** Entries in `trusted_operators`. */
  maxTrustedOperators: 256,
  /** One JSON Schema. */
  maxSchemaBytes: 64 * KiB,
  /** One evaluation of a schema, filter or path. For wires it blocks the node; for documents, other documents. */
  maxCheckMs: 2 * secondMs,

  // Documents
  /** One stored document, which is loaded whole. A full document can still be read. */
  maxDocumentBytes: 512 * MiB,
  /** Estimated memory of all loaded documents, half of it for small ones. A document that is alone can always be read. */
  maxLoadedDocumentBytes: 2048 * MiB,
  /** One Yjs update, with its chunks joined. */
  maxDocumentUpdateBytes: 64 * MiB,
  /** Items in a client's update beyond 4 per byte. Deleted items take no bytes but cost memory. */
  maxUpdateItems: 1_000_000,
  /** The same for another node's update, which can hold a document's whole history. */
  maxMergeItems: 8_000_000,
  /** Clients whose presence one stream reports. */
  maxAwarenessClients: 256,
  /** Subdocuments of one provider, each needing a call. `saved()` then rejects. */
  maxSubdocuments: 1024,
  /** One awareness update, typically a name and a cursor. */
  maxAwarenessBytes: MiB,
  /** An editor's updates not yet on disk. It then waits. */
  maxUnsavedDocumentBytes: MiB,
  /** How far an editor or watcher may fall behind. */
  maxDocumentBacklogBytes: 64 * MiB,
  /** How long an unused document stays loaded. */
  documentIdleMs: 30 * secondMs,
  /** Larger documents move to a second thread, so they cannot delay small ones. */
  smallDocumentBytes: 512 * KiB,
  /** Nesting of objects and arrays. A deeper document syncs, but has no JSON. */
  maxDocumentDepth: 128,
  /** JSON in one response, or in one edit's changes to one watched path. */
  maxDocumentJsonBytes: 64 * MiB,
  /** One document's metadata, including schemas. */
  maxDocumentMetadataBytes: 256 * KiB,
  /** One JSONPath, or a pattern in it. */
  maxJsonPathBytes: 4 * KiB,
  /**
   * Watched paths in one document. If together they exceed twice `maxCheckMs` or `maxDocumentJsonBytes`, the costly
   * watches end.
   */
  maxWatchedPaths: 1024,
  /** Versions in one response. `offset` fetches the rest. */
  maxVersionsListed: 1000,
  /** Synapse connections of one node. Each has a socket. */
  maxSynapseConnections: 1024,
  /** Edits queued for a slow connection. They are then sent as one difference. */
  maxReplicationBacklogBytes: 8 * MiB,
  /** One document's difference from another node's copy, held in memory. */
  maxReplicatedUpdateBytes: 256 * MiB,
  /** Documents and blobs that a connection has requested and not received. */
  maxReplicationWants: 1_000_000,

  // SQL
  /** The time that SQLite may work on one statement, or on one `BulkUpdate`. It then gets DEADLINE_EXCEEDED. */
  maxSqlMs: 30 * secondMs,
  /** The memory of the process that runs a statement. Sorts and temporary tables count. */
  maxSqlMemoryBytes: 384 * MiB,
  /** The rows in one result. */
  maxSqlRows: 10_000_000,
  /** One value, and one row as it is stored or sent. Stock clients take no message over 4 MiB. */
  maxSqlRowBytes: 4 * MiB - 64 * KiB,
  /** How long an open statement or transaction waits for its caller. It is then rolled back, with DEADLINE_EXCEEDED. */
  sqlIdleMs: 15 * secondMs,
  /** How long one call may keep a statement or a transaction open, unless the node's owner gives a longer timeout. */
  maxSqlCallMs: 300 * secondMs,
  /** Statements and transactions that are open at once, each in a process. Further ones wait. */
  maxSqlProcesses: 8,
  /** The same, for one guest. */
  maxSqlProcessesPerIdentity: 3,
  /** How long a process that has no work is kept, and the copy of a wire that SQL reads. */
  sqlKeepMs: 120 * secondMs,
  /** One CSV file. It waits on the node's disk, and counts against the quota meanwhile. */
  maxImportBytes: 2048 * MiB,
  /** The databases in one copy or batch. Other changes to the tree wait while they are copied. */
  maxDatabaseCopyBytes: 256 * MiB,
  /** One encrypted database, a CSV file for one, or an encrypted wire that SQL reads. Each is worked on in memory. */
  maxEncryptedSqlBytes: 256 * MiB,

  // Exposed services
  /** One identity's connections to exposed TCP services. */
  maxForwardsPerIdentity: 256,
  /** The gRPC APIs behind one node, of which each has a health check. */
  maxServiceApis: 256,
  /** Programs that host one gRPC service at a time. */
  maxServiceHosts: 64,
  /** Interval between the health checks of a gRPC server, by its node and by a caller in a fleet. */
  serviceCheckMs: 2 * secondMs,
  /** How long a gRPC server may be silent before it counts as stalled (`UNAVAILABLE`). */
  serviceTimeoutMs: 5 * secondMs,
  /** Programs that one identity runs at a time through `TerminalAPI`. */
  maxTerminalsPerIdentity: 64,

  // Logins and secrets
  /** Logins of one identity or role. Its tokens are counted separately. */
  maxLeasesPerIdentity: 1024,
  /** Maximum lifetime of a lease or secret id (`INVALID_ARGUMENT`). */
  maxLeaseMs: 365 * dayMs,
  /** Scopes, networks, groups, rules or passkeys in one list. */
  maxLoginTerms: 64,
  /** Length of a chain of tokens. Every call is checked against each. */
  maxTokenDepth: 8,
  /** Unused secret ids of one role. */
  maxSecretIds: 10_000,
  /** Failed password or provider logins from one address. */
  maxLoginFailuresPerMinute: 30,
  /** Failures for one user name. Each further attempt waits twice as long. */
  freeLoginFailures: 5,
  /** The longest such wait, which allows about a hundred guesses a day. */
  maxLoginWaitMs: 15 * 60 * secondMs,
  /** Passwords queued for checking, which takes 250 ms each. */
  maxWaitingPasswords: 32,
  /** Time to finish a login, and afterwards to change one's password or passkeys. */
  loginTicketMs: 10 * 60 * secondMs,
  /** How long an issuer's keys are cached, and so a withdrawn key works. */
  issuerCacheMs: 10 * 60 * secondMs,
  /** Minimum interval between requests for those keys, which anyone can trigger. */
  issuerRetryMs: 10 * secondMs,
  /** One version of a secret. A certificate chain fits. */
  maxSecretBytes: 128 * KiB,
  /** Versions of one secret. The oldest is dropped. */
  maxSecretVersions: 16,
  /** One plaintext for a transit key. Its ciphertext still fits a request. */
  maxTransitBytes: 2 * MiB,
  /** Versions of one transit key: eleven years of daily rotation. */
  maxKeyVersions: 4096,
  /** Secret distributions of one node. */
  maxDistributions: 1024,
  /** Interval at which a distribution repairs changed or lost copies. */
  distributionCheckMs: 10 * 60 * secondMs,

  // A fleet
  /** How long a device follows its last rules while it cannot reach the controller. Set it on the controller. */
  fleetMembershipLifeMs: 7 * dayMs,
  /** Devices of one fleet, on its controller and on each relay. Each holds a tunnel to the controller. */
  maxFleetDevices: 4000,
  /** Enrolment keys that have not expired. */
  maxFleetKeys: 4096,
  /** Lifetime of an enrolment key (`INVALID_ARGUMENT`). */
  maxFleetKeyLifeMs: 365 * dayMs,
  /** Rules of one fleet, and likewise its orders and the labels of one device. */
  maxFleetRules: 256,
  /** Files, folders and secrets in one push, whose list is held in memory. */
  maxPushEntries: 10_000,
  /** Passes that one controller has withdrawn on a relay: one for each retirement or revoked key. */
  maxWithdrawnPasses: 20_000,

  // The HTTP port
  /** Live public links that one guest has made. */
  maxLinksPerIdentity: 1000,
  /** Entries in `http_origins`, which each browser request checks. */
  maxHttpOrigins: 256,
  /** Entries in one zip, whose list is held in memory. */
  maxZipEntries: 100_000,
  /** Forwarders, file servers and publications of one node. */
  maxSites: 1024,
  /** Concurrent requests to one node's sites, so anonymous visitors cannot take every tunnel. */
  maxSiteRequests: 512,

  // Relays and connections
  /** Concurrent tunnels to one node through one relay. */
  maxTunnelsPerTarget: 4096,
  /** One caller's tunnels on a relay, unless `relay_quota` says otherwise. */
  maxTunnelsPerCaller: 1024,
  /** Nodes attached to one relay. */
  maxAttachedNodes: 10_000,
  /** Nodes behind one attached relay, half reserved for its own. More are omitted with a warning. */
  maxNodesBehindRelay: 10_000,
  /** Relays that one tunnel passes. */
  maxRelayHops: 4,
  /** Relays of one node, and addresses of one relay. */
  maxUplinks: 16,
  /** Entries in `relay_allow`, `relay_deny` or `relay_quota`, which each tunnel checks. */
  maxRelayRules: 1024,
  /** Unread frames, besides the largest, of a tunnel whose peer ignores credit. That tunnel ends. */
  maxTunnelBacklogBytes: 8 * MiB,
  /**
   * Time for a TLS handshake, request headers, a first message, or an idle unauthenticated connection. It then closes.
   */
  handshakeMs: 30 * secondMs,
  /** A stranger's WebSocket, or connection to an open relay, closes after this long idle. */
  idleSocketMs: 60 * secondMs,
  /** How long a client or uplink waits to connect (`UNAVAILABLE`). */
  connectTimeoutMs: 15 * secondMs,
  /** Interval between a node's pings to its relay. */
  pingIntervalMs: 10 * secondMs,
  /** Silence after which a `Connect` stream is closed (`UNAVAILABLE`). */
  pingTimeoutMs: 30 * secondMs,
  /** Consecutive unanswered pings that mark an uplink down. */
  probesToDown: 2,
  /** Consecutive answered pings that mark it up again. */
  probesToUp: 3,
  /** Time for a changed uplink to work (`FAILED_PRECONDITION`). */
  uplinkTrialMs: 20 * secondMs,
  /** How long a client with several relays waits for a silent or cheaper one. */
  failoverMs: 1500,
  /** Interval between exchanges with a relay's registries. */
  registrySyncMs: 30 * secondMs,
  /** First delay before redialling. It doubles with each failure. */
  minRedialMs: 100,
  /** Longest delay before redialling. */
  maxRedialMs: 10 * secondMs,

  // A pool
  /** How long a call waits for JetStream (`UNAVAILABLE`). An election takes up to 9 s. */
  poolWaitMs: 20 * secondMs,
  /** How long a member waits for NATS or another member. */
  poolAnswerMs: 3 * secondMs,
  /** Interval between pings among members. */
  poolPingMs: secondMs,
  /** Silence after which a member, cross-member tunnel or NATS server counts as dead. */
  poolSilenceMs: 6 * secondMs,
  /** Polling interval for missed changes, so revocations spread within a second. */
  poolPollMs: 400,
  /** How long a silent member stays listed, which exceeds an election. Fixed at the pool's first start. */
  poolMemberLifeMs: 15 * secondMs,
  /** How long an unrenewed route is stored. Fixed at the pool's first start. */
  poolRouteLifeMs: 600 * secondMs,
  /** Minimum number of journal entries between checkpoints. */
  poolCheckpointEntries: 4096,
  /** One guest's persistent wires. Each costs NATS a consensus group. */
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

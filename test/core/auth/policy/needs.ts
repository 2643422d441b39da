// What each method needs, and a request that works for whoever has it. A method that takes a privilege needs no row:
// it must refuse every guest. Any other without a row fails the matrix.
import { PolicyDecision } from "../../../../src/client/index.js";

const oneOf = (name, kind, value) => ({ [name]: { case: kind, value } });
const start = (value) => oneOf("payload", "start", value);
const data = Buffer.from("data");
const emptyBlob = "47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU";

/**
 * - anyone: no session.
 * - session: any live one. With a code, that is how it answers, since the request cannot be made to succeed.
 * - listed: any live one, but the answer has only what the caller may read.
 * - read, write: that share of the folder. Writing comes with creating and deleting.
 * - owner: no share of the folder is enough.
 *
 * They run in this order, so those that delete come last.
 */
export function needsOf(things, { owner, caller }) {
  const {
    folder,
    inner,
    file,
    wire,
    synapse,
    versionId,
    blob,
    secret,
    key,
    ciphertext,
    signature,
    credential,
    rule,
    request,
    service,
  } = things;
  const [document, older] = [
    { synapseId: synapse, documentId: "doc" },
    { databaseId: synapse, documentId: "doc" },
  ];
  const creation = (name) => ({ create: true, createInParentId: folder, resource: { name } });
  const [ownerDid, ownersSession] = [owner.identityId, owner.config.credential.session_id];
  const grant = {
    resourceId: file,
    access: "write",
    decision: PolicyDecision.PERMIT,
    ...oneOf("subject", "identityDid", caller),
  };
  return {
    Authenticate: ["anyone", {}, "InvalidArgument"],
    CheckCompatibility: ["anyone", {}],
    Check: ["anyone", {}],
    Watch: ["anyone", {}],
    ServerReflectionInfo: ["anyone", oneOf("messageRequest", "listServices", "")],
    Login: ["anyone", {}, "InvalidArgument"],
    GetLoginOptions: ["anyone", {}],
    BeginOidcLogin: ["anyone", {}, "NotFound"],
    BeginPasskeyLogin: ["anyone", {}, "InvalidArgument"],
    EnrolDevice: ["anyone", {}, "InvalidArgument"],
    OpenFleetSession: ["anyone", {}, "InvalidArgument"],

    Connect: ["session", oneOf("payload", "hello", {})],
    Invoke: ["session", {}, "InvalidArgument"],
    GetOneTimeToken: ["session", {}],
    GetIdentityToken: ["session", { audience: "app" }],
    CreateVerifiableCredentialSession: ["session", {}, "InvalidArgument"],
    ResolveDID: ["session", { did: caller }],
    ParseCredential: ["session", {}, "InvalidArgument"],
    GetHttpAddress: ["session", {}],
    GetVoltEndpoint: ["session", {}, "FailedPrecondition"],
    CreateToken: ["session", {}],
    RefreshSession: ["session", {}],
    Logout: ["session", {}, "FailedPrecondition"],
    RequestAccess: ["session", { resourceId: inner, access: "volt:sign" }],
    CanAccessResource: ["session", { resourceId: file, access: "read" }],
    GetIdentities: ["session", {}],
    GetSessions: ["session", {}],
    GetAccess: ["session", {}],
    WithdrawPasses: ["session", {}],
    // The node has no fleet. test/apis/fleet/ has what members and others can do in one.
    ListFleetMembers: ["session", {}, "FailedPrecondition"],
    LocateFleetDevices: ["session", {}, "FailedPrecondition"],
    FollowFleet: ["session", {}, "FailedPrecondition"],
    ListPush: ["session", {}, "FailedPrecondition"],
    FetchPush: ["session", {}, "FailedPrecondition"],
    QuitFleet: ["session", {}, "FailedPrecondition"],

    GetResources: ["listed", { name: ["*"] }],
    QueryWires: ["listed", { name: ["*"] }],
    DiscoverServices: ["listed", { serviceApi: ["*"], includeOffline: true }],
    ListExposed: ["listed", {}],
    ListServers: ["listed", {}],
    ConnectServer: ["session", { connectionId: "none" }, "NotFound"],
    CommandStream: ["session", oneOf("payload", "control", {}), "FailedPrecondition"],

    GetResource: ["read", { resourceId: file }],
    GetResourceDescendants: ["read", { resourceId: folder }],
    GetResourceAncestors: ["read", { resourceId: file }],
    CopyResource: ["write", { resourceId: file, toResourceId: inner }],
    DownloadFile: ["read", { resourceId: file }],
    GetFileContent: ["read", { resourceId: file }],
    GetFile: ["read", { resourceId: file }],
    GetFileDescendants: ["read", { resourceId: folder }],
    ListEntries: ["read", { resourceId: folder }],
    CreateLink: ["read", { resourceId: file }],
    SubscribeWire: ["read", { ...oneOf("payload", "wireId", wire), confirm: true }],
    Consume: ["read", { open: { wire: { wireId: wire } } }],
    GetWireInfo: ["read", { wireId: wire }],
    GetDocumentJSON: ["read", older],
    ReadPath: ["read", { ...document, path: "$" }],
    WatchSynapsePath: ["read", start({ ...document, path: ["$.state"], confirm: true })],
    DescribeDocument: ["read", document],
    GetSynapseDocumentState: ["read", document],
    ListDocuments: ["read", { synapseId: synapse }],
    WatchSynapseDocumentState: ["read", start({ synapseId: synapse, documentId: ["doc"] })],
    ListSyncDocumentVersions: ["read", older],
    GetSyncDocumentVersion: ["read", { ...older, versionId }],
    HasSynapseBlob: ["read", { synapseId: synapse, hash: blob }],
    GetSynapseBlob: ["read", { synapseId: synapse, hash: blob }],
    GetSecret: ["read", { resourceId: secret }],
    ListSecrets: ["read", { resourceId: folder }],
    GetKey: ["read", { resourceId: key }],
    Encrypt: ["read", { resourceId: key, plaintext: data }],
    Decrypt: ["read", { resourceId: key, ciphertext }],
    Rewrap: ["read", { resourceId: key, ciphertext }],
    Verify: ["read", { resourceId: key, message: data, signature }],
    Forward: ["read", { resourceId: service }],

    GetIdentity: ["owner", oneOf("lookup", "identityDid", ownerDid)],
    SaveIdentity: [
      "owner",
      { identity: { resource: { id: ownerDid }, alias: [{ aliasType: "volt:email", alias: "a@b.example" }] } },
    ],
    SaveSession: ["owner", { session: { id: ownersSession } }],
    SignVerify: ["owner", { message: "text", identityDid: ownerDid }],
    RegisterDIDDocument: ["owner", { didUpdate: { did: ownerDid, document: things.ownersDocument } }],
    SearchDIDRegistry: ["owner", {}],
    GetDIDRegistryUpdates: ["owner", {}],
    ListRevocations: ["owner", {}],
    SaveCredential: ["owner", { verifiableCredential: { id: credential, status: "revoked" } }],
    SaveAccess: ["owner", { access: grant }],
    DeleteAccess: ["owner", { id: rule }],
    SetAccessRequestDecision: ["owner", { id: request, decision: PolicyDecision.PERMIT }],
    ExplainAccess: ["owner", { subject: ownerDid, resourceId: file, access: "read" }],
    Reclaim: ["owner", { resourceId: folder, identityDid: caller }],
    GetUsage: ["owner", { identityDid: ownerDid }],
    GetUser: ["owner", { username: "ann" }],
    ChangeUser: ["owner", { username: "ann", ...oneOf("change", "password", "another password") }],
    BackUp: ["owner", {}],
    GetFleetStatus: ["owner", {}],
    JoinFleet: ["owner", {}],
    LeaveFleet: ["owner", {}],

    SaveResource: ["write", { resource: { id: inner, description: "changed" } }],
    ApplyChanges: ["write", { changes: [oneOf("change", "save", creation("batch"))] }],
    ImportCredential: ["write", { json: things.credentialJson, createInParentId: folder }],
    SetServiceStatus: ["owner", { service: { id: things.hosted, serviceDescription: { serviceApi: ["other.API"] } } }],
    SetFileContent: ["write", { resourceId: file, content: data }],
    UploadFile: ["write", [start({ resourceId: file }), oneOf("payload", "block", data)]],
    SaveEntry: ["write", { resourceId: folder, filePath: "made", ...oneOf("make", "folder", true) }],
    SaveWire: ["write", creation("wire")],
    PublishWire: ["write", { wireId: wire, chunk: data }],
    Produce: ["write", { open: { wire: { wireId: wire } }, messages: [{ payload: data }] }],
    RewindConsumer: ["write", { wireId: wire, name: "reader", start: oneOf("place", "beginning", true) }],
    SaveSynapse: ["write", creation("synapse")],
    SaveSyncDatabase: ["write", creation("database")],
    SyncDocument: ["write", oneOf("payload", "syncStart", older)],
    WriteSynapsePath: ["write", { ...document, path: "$.state.more", json: "1" }],
    SetSynapseDocumentMetadata: ["write", { ...document, json: "{}" }],
    CreateSyncDocumentVersion: ["write", older],
    RevertSyncDocumentVersion: ["write", { ...older, versionId }],
    PutSynapseBlob: ["write", start({ synapseId: synapse, hash: emptyBlob })],
    Replicate: ["write", { synapseId: synapse }],
    PutSecret: ["write", { resourceId: secret, value: data }],
    CreateKey: ["write", { resourceId: folder, path: "another-key" }],
    Sign: ["write", { resourceId: key, message: data }],
    RotateKey: ["write", { resourceId: key }],
    RetireKeyVersions: ["write", { resourceId: key, minVersion: 1 }],
    MoveResource: ["write", { resourceId: file, fromResourceId: folder, toResourceId: inner }],
    DeleteConsumer: ["write", { wireId: wire, name: "reader" }],
    DeleteSynapseDocumentMetadata: ["write", document],
    DeleteDocumentVersion: ["write", { ...document, versionId }],
    DeleteSynapseConnection: ["write", { synapseConnectionId: things.connection }],
    DeleteEntry: ["write", { resourceId: folder, filePath: "spare" }],
    DeleteResource: ["write", { resourceId: wire }],
  };
}

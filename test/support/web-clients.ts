// The official web client and curl, made to look like the official Node.js client, so that one table runs over all.
import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { fromJsonString, toJson } from "@bufbuild/protobuf";
import * as wasmBuild from "@tdxvolt/volt-client-web";
import * as jsBuild from "@tdxvolt/volt-client-web/js";
import { onTestFinished } from "vitest";
import { WebSocket } from "ws";
import { initSync } from "../../node_modules/@tdxvolt/volt-ws-protocol-web/volt_ws_protocol_web.js";
import { generateSigningKey, privateKeyPem, publicKeyPem } from "../../src/base/crypto/keys.js";
import { signToken } from "../../src/base/crypto/token.js";
import {
  Code,
  FileAPI,
  SqliteDatabaseAPI,
  SqliteServerAPI,
  SyncAPI,
  VoltAPI,
  WireAPI,
} from "../../src/client/index.js";
import { methodPath } from "../../src/rpc/route.js";
import { officialClient } from "./official.js";
import { run } from "./processes.js";

initSync(readFileSync("node_modules/@tdxvolt/volt-ws-protocol-web/volt_ws_protocol_web_bg.wasm"));

const methods = [VoltAPI, FileAPI, WireAPI, SyncAPI, SqliteServerAPI, SqliteDatabaseAPI].flatMap(
  (service) => service.methods,
);

const missingPath = `/${VoltAPI.typeName}/SendEmail`;

function plain(message) {
  return JSON.parse(
    JSON.stringify(message, function (key, value) {
      return Buffer.isBuffer(this[key]) ? this[key].toString("base64") : value;
    }),
  );
}

/** Gives the configuration a key and a session, unless it has them. */
async function joined(given, { noDID }, connect) {
  const config = structuredClone(given);
  config.credential.key ??= privateKeyPem(generateSigningKey());
  const { key, cert, identity_did, challenge_code } = config.credential;
  if (cert) return config;
  // The WebAssembly build panics with no session_id at all.
  const client = await connect({ ...config, credential: { ...config.credential, session_id: "" } });
  const who = identity_did
    ? { did: identity_did }
    : { [noDID ? "public_key" : "did_public_key"]: publicKeyPem(createPrivateKey(key)) };
  const challenge = challenge_code && (client.signBase64?.(challenge_code) ?? challenge_code);
  const answer = await client.Authenticate({ ...who, client_name: config.client_name, challenge });
  if (answer.decision !== "POLICY_DECISION_PERMIT") throw new Error("authentication failed");
  Object.assign(config.credential, {
    session_id: answer.session_id,
    identity_did: answer.identity_did,
    cert: answer.cert,
    ca: answer.chain,
  });
  return config;
}

function likeOfficial(config, call, more) {
  const credential = { identityId: config.credential.identity_did, sessionId: config.credential.session_id };
  const functions = methods.map((method) => [method.name, (request) => call(method, request)]);
  return { config, credential, ...Object.fromEntries(functions), ...more };
}

function webClientOf(build) {
  async function connect(config) {
    const client = new build.VoltClient(WebSocket);
    await client.initialise(config);
    onTestFinished(() => client.close());
    // That build's provider calls this when it stops, and the build does not have it.
    if (build === wasmBuild) client.whenSendQueueDrained = undefined;
    return client;
  }
  return async (given, options = {}) => {
    const config = await joined(given, options, connect);
    const client = await connect(config);
    function call(method, request) {
      if (method.methodKind === "unary") return client.unaryCall(methodPath(method), plain(request));
      const open = method.methodKind === "server_streaming" ? "serverStreamingCall" : "streamingCall";
      const stream = client[open](methodPath(method), plain(request));
      const write = stream.write.bind(stream);
      // Closing the client fails each call that is open.
      return Object.assign(
        stream.on("error", () => {}),
        { write: (message) => write(plain(message)) },
      );
    }
    const provide = (Y, id, doc, more) => new build.SyncProvider(Y, client, id, doc, { ...more, base64: true });
    return likeOfficial(config, call, {
      provide,
      helpers: client,
      SendEmail: (request) => client.unaryCall(missingPath, request),
    });
  };
}

/** One unary call in the Connect protocol. */
async function curl({ volt, credential }, path, request) {
  const token = signToken(createPrivateKey(credential.key), { aud: volt.id, sub: credential.session_id }, Date.now());
  const headers = ["content-type: application/json", `authorization: Bearer ${token}`].flatMap((header) => [
    "-H",
    header,
  ]);
  const args = [
    "-sS",
    "--noproxy",
    "*",
    "--fail-with-body",
    ...headers,
    "--data-binary",
    "@-",
    volt.http_address + path,
  ];
  const { status, stdout, stderr } = await run("curl", args, { input: JSON.stringify(plain(request)) });
  if (status === 0) return stdout;
  const { code = "", message = stderr } = JSON.parse(stdout || "{}");
  throw Object.assign(new Error(message), {
    code: Code[code.replace(/(?:^|_)(.)/g, (_, letter) => letter.toUpperCase())],
  });
}

/** Streams go by the official Node.js client. */
async function curlClient(given, options = {}) {
  const unary = async (config, method, request) =>
    toJson(method.output, fromJsonString(method.output, await curl(config, methodPath(method), request)), {
      useProtoFieldName: true,
      alwaysEmitImplicit: true,
    });
  const config = await joined(given, options, async (stranger) =>
    likeOfficial(stranger, (...call) => unary(stranger, ...call)),
  );
  const streams = await officialClient(config);
  const call = (method, request) =>
    method.methodKind === "unary" ? unary(config, method, request) : streams[method.name](request);
  return likeOfficial(config, call, {
    streams,
    SendEmail: (request) => curl(config, missingPath, request),
  });
}

export const clients = {
  "the official client": officialClient,
  "the official web client": webClientOf(jsBuild),
  "the official web client's WebAssembly build": webClientOf(wasmBuild),
  curl: curlClient,
};

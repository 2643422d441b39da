import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { AccountAPI, join as joinNode, LoginAPI, VoltAPI } from "../../../src/client/index.js";
import { canRead, create, createGroup, refused, setSession, share } from "../../support/calls.js";
import { ask } from "../../support/http.js";
import { bySecretId, loggedIn, newCluster, newRole, strangerTo, withToken } from "../../support/logins.js";
import { clientFor, movableClock, reach, tempDir, through, ways } from "../../support/nodes.js";
import { serve } from "../../support/processes.js";

const minutes = 60_000;

describe.each(ways)("%s", (way) => {
  test("a secret id gives a session of the role's identity, with its group's rights and no others", async () => {
    const { owner, volt, guest } = await reach(way);
    const [group, shared, other] = [
      await createGroup(owner, "workers"),
      await create(owner, "a"),
      await create(owner, "b"),
    ];
    await share(owner, shared, group, "read");
    const role = await newRole(owner, { groups: [group.identityId] });
    const worker = await loggedIn(volt, { role: role.roleId, secret_id: await role.secretId() });
    expect([worker.identityId, await canRead(worker, shared), await canRead(worker, other)]).toEqual([
      role.identityId,
      true,
      false,
    ]);
    for (const outsider of [worker, await guest()]) {
      await refused(newRole(outsider), "PermissionDenied", "volt:save-login");
      await refused(
        outsider.service(AccountAPI).createSecretId({ role: "worker" }),
        "PermissionDenied",
        "volt:create-secret-id",
      );
    }
    await newRole(owner, { groups: [] });
    expect(await canRead(worker, shared)).toBe(false);
    await owner.service(AccountAPI).deleteLogin({ name: { case: "role", value: "worker" } });
    await expect(canRead(worker, worker.identityId)).rejects.toThrow("the session has ended");
  });
});

test("a secret id works once and for 30 minutes, unless it is made otherwise, and only for its role", async () => {
  const pass = movableClock();
  const { owner, volt } = await reach("direct");
  const [role, other, stranger] = [await newRole(owner), await newRole(owner, { name: "other" }), strangerTo(volt)];
  const [early, late, twice] = [
    await role.secretId(),
    await role.secretId(),
    await role.secretId({ uses: 2, ttlSeconds: 3600 }),
  ];
  const fails = (request) => refused(stranger.login(request), "Unauthenticated", "unknown, used or expired");
  await fails(bySecretId(other, early));
  await fails(bySecretId({ roleId: "none" }, early));
  pass(29 * minutes);
  await stranger.login(bySecretId(role, early));
  await fails(bySecretId(role, early));
  pass(2 * minutes);
  await fails(bySecretId(role, late));
  for (const _use of [1, 2]) await stranger.login(bySecretId(role, twice));
  await fails(bySecretId(role, twice));
});

test("of 50 logins at once with one secret id one succeeds, and it stays spent after kill -9", async () => {
  const dataDir = tempDir();
  const first = await serve(dataDir);
  const role = await newRole(clientFor(first.owner));
  const [request, strangers] = [
    bySecretId(role, await role.secretId()),
    Array.from({ length: 10 }, () => strangerTo(first.volt)),
  ];
  const outcomes = await Promise.allSettled(
    Array.from({ length: 50 }, (_, index) => strangers[index % 10].login(request)),
  );
  await first.stop("SIGKILL");
  const [won, lost] = [
    outcomes.flatMap(({ value }) => value ?? []),
    outcomes.flatMap(({ reason }) => reason?.message ?? []),
  ];
  expect([won.length, lost]).toEqual([1, Array(49).fill(expect.stringContaining("used or expired"))]);
  const { volt } = await serve(dataDir);
  await refused(strangerTo(volt).login(request), "Unauthenticated", "used or expired");
  expect(await canRead(withToken(volt, won[0]), role.identityId)).toBe(true);
});

describe("a role that is bound to a network", () => {
  const post = (node, request, headers) =>
    ask(node.volt.http_address, `/${LoginAPI.typeName}/Login`, {
      body: JSON.stringify({ role: { role: "worker", secret_id: request } }),
      headers: { "content-type": "application/json", ...headers },
    });

  test("is not satisfied by a relay's address, at login or after it, nor by what the session passes on", async () => {
    const { owner, node, relay } = await reach("relayed");
    const [role, relayed] = [await newRole(owner, { networks: ["127.0.0.0/8"] }), through(relay.volt, node.volt)];
    const request = bySecretId(role, await role.secretId());
    await refused(strangerTo(relayed).login(request), "Unauthenticated", "not through a relay");
    const session = await strangerTo(node.volt).login(request);
    const worker = withToken(node.volt, session);
    const child = await worker.service(LoginAPI).createToken({});
    const { token: exchangeToken } = await worker.service(VoltAPI).getOneTimeToken({});
    const { config } = await joinNode({ volt: relayed }, { exchangeToken });
    for (const far of [withToken(relayed, session), withToken(relayed, child), clientFor(config)])
      await refused(far.resources.get(role.identityId), "Unauthenticated", "not through a relay");
    await refused(
      strangerTo(node.volt).login(bySecretId(role, await role.secretId({ networks: ["10.0.0.0/8"] }))),
      "Unauthenticated",
      "not from 127.0.0.1",
    );
  });

  test.each([
    ["no proxy", undefined, "203.0.113.9", 403],
    ["a proxy elsewhere", ["192.0.2.0/24"], "203.0.113.9", 403],
    ["a proxy here, which adds the real address last", true, "203.0.113.9, 198.51.100.1", 401],
    ["a proxy here, which names nobody", true, "", 401],
    ["a proxy here, which has seen that address", true, "198.51.100.1, 203.0.113.9", 200],
  ])("believes a header only from its proxy: %s", async (_name, httpBehindProxy, forwarded, status) => {
    const { owner, node } = await reach("direct", { httpBehindProxy });
    const role = await newRole(owner, { networks: ["203.0.113.0/24", "127.0.0.0/8"] });
    const headers = { "x-forwarded-for": forwarded, "x-real-ip": "203.0.113.9", forwarded: "for=203.0.113.9" };
    expect((await post(node, await role.secretId(), headers)).status).toBe(status);
  });
});

describe("Kubernetes", () => {
  async function stage(context) {
    const [pass, cluster, { owner, volt }] = [movableClock(), await newCluster(context), await reach("direct")];
    const save = (value, caPem = cluster.caPem) =>
      owner
        .service(AccountAPI)
        .saveIssuer({ issuer: { name: "prod", url: cluster.url, caPem, kind: { case: "cluster", value } } });
    await save({ bearerToken: cluster.bearerToken });
    const role = await newRole(owner, {
      kubernetes: { cluster: "prod", audience: "voltmesh", namespaces: ["shop"], accounts: ["web-*"] },
    });
    const stranger = strangerTo(volt);
    const tryToken = async (token) =>
      stranger.login({
        proof: { case: "role", value: { role: "worker", proof: { case: "kubernetesToken", value: await token } } },
      });
    return { pass, cluster, owner, volt, role, save, tryToken };
  }

  test("a token counts only with its cluster's signature, audience, namespace and account", async (context) => {
    const { cluster, role, save, tryToken } = await stage(context);
    const { lease } = await tryToken(cluster.tokenFor("shop", "web-1"));
    expect([lease.identityDid, Number(lease.maxExpires) <= Date.now() + 61 * minutes]).toEqual([role.identityId, true]);
    const [head, body] = (await cluster.tokenFor("shop", "web-1")).split(".");
    const unsigned = Buffer.from(JSON.stringify({ alg: "none", kid: cluster.keys[0].jwk.kid })).toString("base64url");
    const bad = [
      [cluster.tokenFor("other", "web-1"), "not for"],
      [cluster.tokenFor("shop", "admin"), "not for"],
      [cluster.tokenFor("shop", "web-1", { aud: ["https://kubernetes.default.svc"] }), "audience"],
      [cluster.tokenFor("shop", "web-1", { iss: "https://other.example" }), "issuer"],
      [cluster.tokenFor("shop", "web-1", { exp: undefined }), "no expiry"],
      [cluster.tokenFor("shop", "web-1", { exp: Math.floor(Date.now() / 1000) - 1 }), "expired"],
      [cluster.tokenFor("shop", "web-1", { "kubernetes.io": undefined }), "service account"],
      [`${head}.${body}.${(await cluster.tokenFor("shop", "admin")).split(".")[2]}`, "unknown, used"],
      [`${unsigned}.${body}.`, "unknown, used"],
      ["junk", "unknown, used"],
    ];
    for (const [token, why] of bad) await refused(tryToken(token), "Unauthenticated", why);
    await refused(role.secretId(), "FailedPrecondition", "no secret ids");
    await refused(save({}), "Unavailable", "answered 403");
    await refused(save({ bearerToken: cluster.bearerToken }, ""), "Unavailable", "SELF_SIGNED");
  });

  test("follows a rotation of the keys, and strangers cannot make it ask often", async (context) => {
    const { pass, cluster, tryToken } = await stage(context);
    const old = await cluster.tokenFor("shop", "web-1");
    await tryToken(old);
    await cluster.addKey("ES256");
    const asked = cluster.requests;
    for (let tries = 0; tries < 5; tries++)
      await refused(tryToken(cluster.tokenFor("shop", "web-1")), "Unauthenticated", "unknown");
    expect(cluster.requests).toBe(asked);
    pass(11_000);
    await tryToken(cluster.tokenFor("shop", "web-1"));
    await tryToken(old);
    cluster.keys.shift();
    pass(11 * minutes);
    await refused(tryToken(old), "Unauthenticated", "unknown");
  });

  test("our client logs in again with the pod's new token, unless it was revoked", async (context) => {
    const { pass, cluster, owner, volt } = await stage(context);
    const token_file = join(tempDir(), "token");
    writeFileSync(token_file, await cluster.tokenFor("shop", "web-1"));
    const pod = await loggedIn(volt, { role: "worker", token_file });
    pass(61 * minutes);
    await refused(pod.resources.get(""), "Unauthenticated", "logging in again failed");
    writeFileSync(token_file, await cluster.tokenFor("shop", "web-1"));
    const { lease } = await pod.service(LoginAPI).refreshSession({});
    expect(lease.sessionId).not.toBe(pod.config.credential.session_id);
    await setSession(owner, { credential: { session_id: lease.sessionId } }, "REVOKED");
    pass(31 * minutes);
    await refused(pod.resources.get(""), "Unauthenticated", "revoked");
  });
});

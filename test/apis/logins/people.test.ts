import { TOTP, URI } from "otpauth";
import { describe, expect, test } from "vitest";
import { stepOf } from "../../../src/apis/logins/totp.js";
import { generateSigningKey, publicKeyPem } from "../../../src/base/crypto/keys.js";
import { AccountAPI, LoginAPI, VoltAPI } from "../../../src/client/index.js";
import { canRead, create, createGroup, refused, share } from "../../support/calls.js";
import { ask } from "../../support/http.js";
import { byPassword, loggedIn, newProvider, password, strangerTo, withToken } from "../../support/logins.js";
import { movableClock, newNode, reach } from "../../support/nodes.js";

const wrong = "the name, the password or the code is wrong";
const change = (client, kind, value, username) =>
  client.service(AccountAPI).changeUser({ username, change: { case: kind, value } });

describe("passwords", () => {
  async function stage(limits) {
    const [pass, reached] = [movableClock(), await reach("direct", { limits })];
    const { user } = await reached.owner.service(AccountAPI).createUser({ username: "Åsa", password });
    return { ...reached, pass, user, stranger: strangerTo(reached.volt) };
  }

  test("failures are throttled, alike for a name that exists and one that does not", async () => {
    const { stranger, pass } = await stage({ freeLoginFailures: 2, maxLoginFailuresPerMinute: 5 });
    const story = async (name) => {
      const outcomes = await Promise.allSettled([1, 2, 3].map(() => stranger.login(byPassword(name, "a guess"))));
      return outcomes.map(({ reason: { code, message } }) => `${code} ${message}`).sort();
    };
    const real = await story("åsa");
    expect(real).toEqual([`16 ${wrong}`, `16 ${wrong}`, "8 too many failed logins for that name; wait 2 s"]);
    expect(await story("nobody")).toEqual(real);
    pass(2000);
    await stranger.login(byPassword("A\u030ASA"));
    await refused(stranger.login(byPassword("third")), "Unauthenticated", wrong);
    await refused(stranger.login(byPassword("fourth")), "ResourceExhausted", "maxLoginFailuresPerMinute");
  });

  test.each([
    [59, "94287082"],
    [1111111109, "07081804"],
    [1111111111, "14050471"],
    [1234567890, "89005924"],
    [2000000000, "69279037"],
    [20000000000, "65353130"],
  ])("RFC 6238's vector for the time %i", (seconds, digits) => {
    // "12345678901234567890". A code of six digits is the end of one of eight.
    const [seed, step] = ["GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ", Math.floor(seconds / 30)];
    const stepsAt = [0, 30, 60].map((later) => stepOf(seed, digits.slice(2), 1000 * (seconds + later)));
    expect(stepsAt).toEqual([step, step, undefined]);
  });

  test("once a seed is confirmed the password needs a code, and each code works once", async () => {
    const { owner, stranger, pass } = await stage();
    const app = URI.parse((await change(owner, "beginTotp", true, "åsa")).totpUri);
    await refused(change(owner, "confirmTotp", new TOTP().generate(), "åsa"), "InvalidArgument", "is wrong");
    await change(owner, "confirmTotp", app.generate(), "åsa");
    await refused(stranger.login(byPassword("åsa")), "FailedPrecondition", "otp is required");
    pass(30_000);
    const code = app.generate();
    const outcomes = await Promise.allSettled([1, 2].map(() => stranger.login(byPassword("åsa", password, code))));
    expect(outcomes.map(({ reason }) => reason?.message).sort()).toEqual([wrong, undefined]);
  });

  test("only a new login changes its own password, which ends the others, and none can give itself a key", async () => {
    const { volt, owner, guest, user, stranger, pass } = await stage();
    const old = withToken(volt, await stranger.login(byPassword("åsa")));
    pass(11 * 60_000);
    const fresh = await loggedIn(volt, { username: "åsa", password });
    const child = withToken(volt, await fresh.service(LoginAPI).createToken({ name: "user åsa" }));
    for (const client of [old, child])
      await refused(change(client, "password", "a new password"), "PermissionDenied", "log in again");
    for (const name of ["åsa", "nobody"])
      await refused(change(await guest(), "removeTotp", true, name), "PermissionDenied", "volt:save-login");
    const identity = { resource: { id: user.identityDid }, alias: [{ publicKey: publicKeyPem(generateSigningKey()) }] };
    await refused(fresh.service(VoltAPI).saveIdentity({ identity }), "PermissionDenied", "has no end");
    await refused(change(fresh, "password", "short"), "InvalidArgument", "from 8");
    await refused(change(fresh, "removePassword", true), "FailedPrecondition", "must keep");
    await change(fresh, "password", "a new password");
    await refused(old.resources.get(""), "Unauthenticated");
    expect(await canRead(fresh, user.identityDid)).toBe(true);

    await owner.service(AccountAPI).barLogins({ identityDid: user.identityDid, barred: true });
    await refused(stranger.login(byPassword("åsa", "a new password")), "PermissionDenied", "revoked");
    await owner.service(VoltAPI).deleteResource({ resourceId: user.identityDid, recursive: true });
    expect((await owner.service(AccountAPI).listLogins({})).users).toEqual([]);
  });

  test("the privilege does not reach the owner, and plain HTTP from afar takes no password", async () => {
    const { node, owner, guest } = await reach("direct");
    const admin = await guest();
    await share(owner, owner.nodeId, admin, "api-call", { extra: "volt:save-login" });
    await refused(
      admin.service(AccountAPI).createUser({ username: "root", password, identityDid: owner.identityId }),
      "PermissionDenied",
      "only the node's owner",
    );
    const headers = { "content-type": "application/json", "x-forwarded-for": "203.0.113.9" };
    expect((await ask(node.volt.http_address, `/${LoginAPI.typeName}/Login`, { headers, body: "{}" })).text).toContain(
      "over plain HTTP",
    );
  });
});

describe("OIDC", () => {
  const redirectUri = "http://127.0.0.1:1/callback";

  async function stage() {
    const people = {
      ann: { email: "Ann@example.com", email_verified: true, groups: ["ops"] },
      eve: { email: "boss@example.com", email_verified: false },
      out: { email: "out@example.com.evil.example", email_verified: true },
    };
    const [provider, reached] = [await newProvider([redirectUri], people), await reach("direct")];
    const [ops, stranger] = [await createGroup(reached.owner, "ops"), strangerTo(reached.volt)];
    await provider.saveOn(reached.owner, [
      { claim: "email", pattern: "*@EXAMPLE.com" },
      { claim: "groups", pattern: "ops", group: ops.identityId },
    ]);
    async function begin() {
      const { url, ticket } = await stranger.beginOidcLogin({ redirectUri });
      return { url, ticket, answer: await provider.visit(url) };
    }
    const finish = ({ ticket, answer }, api = stranger) =>
      api.login({ proof: { case: "oidc", value: { ticket, answer } } });
    return { ...reached, people, provider, ops, begin, finish };
  }

  test("a subject keeps its identity, and its claims decide whether it is in, and in which groups", async () => {
    const { owner, volt, people, provider, ops, begin, finish } = await stage();
    const file = await create(owner, "runbook");
    await share(owner, file, ops, "read");
    const ann = withToken(volt, await finish(await begin()));
    expect([(await ann.resources.get("")).name, await canRead(ann, file)]).toEqual(["Ann@example.com", true]);
    people.ann = { email: "renamed@example.com", email_verified: true, groups: [] };
    expect([(await finish(await begin())).lease.identityDid, await canRead(ann, file)]).toEqual([
      ann.identityId,
      false,
    ]);
    for (provider.signedIn of ["eve", "out"]) await refused(finish(await begin()), "PermissionDenied", "no rule");
    provider.signedIn = undefined;
    await refused(finish(await begin()), "Unauthenticated", "access_denied");
    [provider.signedIn, people.ann.groups] = ["ann", ["ops"]];
    await finish(await begin());
    expect(await canRead(ann, file)).toBe(true);
    await provider.saveOn(owner, [{ claim: "sub", pattern: "*" }]);
    await finish(await begin());
    expect(await canRead(ann, file)).toBe(false);
    await refused(provider.saveOn(owner, []), "InvalidArgument", "who may log in");
    await owner.service(AccountAPI).deleteLogin({ name: { case: "issuer", value: "work" } });
    await refused(ann.resources.get(""), "Unauthenticated");
  });

  test("neither a code nor a state can be replayed, or moved to another login", async () => {
    const { node, provider, begin, finish } = await stage();
    const [mine, theirs] = [await begin(), await begin()];
    const withStateOf = ({ answer }, other) => answer.replace(/state=[^&]+/, /state=[^&]+/.exec(other.answer)[0]);
    await refused(finish({ ...mine, answer: theirs.answer }), "Unauthenticated", "state");
    // PKCE.
    await refused(finish({ ...mine, answer: withStateOf(theirs, mine) }), "Unauthenticated", "invalid_grant");
    const outcomes = await Promise.allSettled([finish(mine), finish(mine)]);
    expect(outcomes.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    await refused(finish({ ...mine, answer: await provider.visit(mine.url) }), "Unauthenticated", "used or expired");
    await node.close();
    await refused(
      finish(mine, strangerTo((await newNode({ dataDir: node.dataDir })).volt)),
      "Unauthenticated",
      "used or expired",
    );
  });
});

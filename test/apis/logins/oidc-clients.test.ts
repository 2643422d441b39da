// How the node proves itself to a provider (OpenID Connect Core, section 9), and what it does when that refuses.
import { expect, test } from "vitest";
import { AccountAPI } from "../../../src/client/index.js";
import { createGroup, refused } from "../../support/calls.js";
import { newProvider, strangerTo } from "../../support/logins.js";
import { reach } from "../../support/nodes.js";

const redirectUri = "http://127.0.0.1:8250/callback";
const people = { ann: { email: "ann@example.com", email_verified: true, groups: ["ops"] } };
const everyone = [{ claim: "sub", pattern: "*" }];

async function stage(options) {
  const provider = await newProvider([redirectUri], people, options);
  const { owner, volt } = await reach("direct");
  const stranger = strangerTo(volt);
  async function logIn(rules, more) {
    await provider.saveOn(owner, rules, more);
    const { url, ticket } = await stranger.beginOidcLogin({ redirectUri });
    return stranger.login({ proof: { case: "oidc", value: { ticket, answer: await provider.visit(url) } } });
  }
  return { provider, owner, logIn };
}

/** A provider that lists every method, and holds the client to one. `tried` has what came to its token endpoint. */
async function stageFor(method) {
  const tried = [];
  async function middleware(context, next) {
    await next();
    if (context.path.startsWith("/.well-known/"))
      context.body.token_endpoint_auth_methods_supported = ["client_secret_basic", "client_secret_post"];
    if (context.path === "/token") tried.push(context.headers.authorization ? "header" : "body");
  }
  const client = { token_endpoint_auth_method: method };
  return { ...(await stage({ client, settings: { clientAuthMethods: [method] }, middleware })), tried };
}

test("Basic is tried when a provider that lists client_secret_post refuses it for this client", async () => {
  const { logIn, tried } = await stageFor("client_secret_basic");
  await logIn(everyone);
  expect(tried).toEqual(["body", "header"]);
});

test.each([
  ["client_secret_basic", "header"],
  ["client_secret_post", "body"],
  ["client_secret_jwt", "body"],
])("%s can be chosen, and is then the only one tried", async (clientAuthMethod, place) => {
  const { owner, logIn, tried } = await stageFor(clientAuthMethod);
  await logIn(everyone, { clientAuthMethod });
  await refused(logIn(everyone, { clientAuthMethod, clientSecret: "wrong" }), "Unauthenticated", "invalid_client");
  expect(tried).toEqual([place, place]);
  const { issuers } = await owner.service(AccountAPI).listLogins({});
  expect(issuers[0].kind.value).toMatchObject({ clientAuthMethod, clientSecret: "" });
});

test("a method that cannot work is refused when it is saved", async () => {
  const { provider, owner } = await stage();
  const saving = (more) => provider.saveOn(owner, everyone, more);
  await refused(saving({ clientAuthMethod: "private_key_jwt" }), "InvalidArgument", "client_secret_basic");
  await refused(saving({ clientAuthMethod: "client_secret_basic", clientSecret: "" }), "InvalidArgument", "secret");
});

test("a refusal shows the provider's reason, and never the secret", async () => {
  let answer = null;
  async function middleware(context, next) {
    if (context.path !== "/token" || !answer) return next();
    Object.assign(context, { status: answer.status, body: answer.body }).set(answer.headers ?? {});
  }
  const { provider, logIn } = await stage({ middleware });
  for (const clientAuthMethod of ["", "client_secret_basic", "client_secret_post"]) {
    const login = logIn(everyone, { clientAuthMethod, clientSecret: "wrong" });
    await refused(login, "Unauthenticated", "invalid_client: client authentication failed");
  }
  const body = { error: "invalid_client", error_description: `${provider.clientSecret} has expired` };
  answer = { status: 401, headers: { "www-authenticate": 'Basic realm="a"' }, body };
  await refused(logIn(everyone), "Unauthenticated", "invalid_client: (the secret) has expired");
  answer = { status: 503, body: "down" };
  await refused(logIn(everyone), "Unauthenticated", "HTTP 503");
  provider.signedIn = undefined;
  await refused(logIn(everyone), "Unauthenticated", "access_denied");
});

test.each([
  ["refuses", "invalid_token", (context) => Object.assign(context.headers, { authorization: "Bearer other" })],
  ["is cut off", "ECONNRESET", (context) => context.socket.destroy()],
])("when UserInfo %s, an ID token is enough if it settles all that the rules ask", async (_how, cause, spoil) => {
  function middleware(context, next) {
    if (context.path === "/me") spoil(context);
    return next();
  }
  const { owner, logIn } = await stage({ settings: { conformIdTokenClaims: false }, middleware });
  const group = (await createGroup(owner, "ops")).identityId;
  const byEmail = { claim: "email", pattern: "*@example.com" };
  await logIn([byEmail, { claim: "groups", pattern: "ops", group }, { claim: "team", pattern: "a" }]);
  await refused(logIn([{ claim: "email", pattern: "*@other.example" }]), "PermissionDenied", "no rule");
  await refused(logIn([{ claim: "team", pattern: "a" }]), "Unauthenticated", cause);
  // A policy may forbid a group something, so nobody gets in whose groups are in doubt.
  await refused(logIn([byEmail, { claim: "team", pattern: "temps", group }]), "Unauthenticated", cause);
});

// Logging in and using secrets as people do: in Chromium, from the command line, and with other clients.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { URI } from "otpauth";
import { expect, test } from "vitest";
import { AccountAPI } from "../../src/client/index.js";
import { browserFor } from "../support/browser.js";
import { refused } from "../support/calls.js";
import { newProvider, password, strangerTo } from "../support/logins.js";
import { clientFor, newNode, reach } from "../support/nodes.js";
import { officialClient } from "../support/official.js";
import { contact, ownerOf, person } from "../support/people.js";
import { readJson } from "../support/processes.js";

async function consoleOf(context) {
  const [open, node] = await Promise.all([browserFor(context), newNode()]);
  const origin = node.volt.http_address.replace("127.0.0.1", "localhost");
  const page = await open(origin);
  const press = (name, role = "button") => page.getByRole(role, { name, exact: true }).last().click();
  const sees = (text) =>
    expect
      .poll(() =>
        page
          .locator("body")
          .innerText()
          .catch(() => ""),
      )
      .toContain(text);
  return { node, origin, page, press, sees, owner: clientFor(node.owner) };
}

test("in the console, a user signs in with a password, then with a code too, then with a passkey", async (context) => {
  const { node, origin, page, press, sees, owner } = await consoleOf(context);
  await owner.service(AccountAPI).createUser({ username: "ann", password });
  const devTools = await page.context().newCDPSession(page);
  await devTools.send("WebAuthn.enable");
  const options = {
    protocol: "ctap2",
    transport: "internal",
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  };
  const { authenticatorId } = await devTools.send("WebAuthn.addVirtualAuthenticator", { options });
  async function type(given) {
    await page.getByLabel("User name").fill("ann");
    await page.getByLabel("Password").fill(given);
    await press("Sign in");
  }
  await type("a guess");
  await sees("is wrong");
  await type(password);
  await press("Account", "link");
  expect(await page.getByRole("navigation").innerText()).not.toContain("Audit log");
  await press("Turn on");
  const app = URI.parse(await page.getByRole("link", { name: /authenticator/ }).getAttribute("href"));
  await page.getByLabel("Code", { exact: true }).fill(app.generate());
  await press("Confirm");
  await press("Add a passkey");
  await page.getByLabel("Name").fill("laptop");
  await press("Add");
  await page.getByRole("button", { name: "Remove laptop" }).waitFor();
  await press("Sign out");
  await type(password);
  await page.getByLabel("Code").fill(app.generate({ timestamp: Date.now() + 30_000 }));
  await press("Sign in");
  await press("Sign out");
  await press("Use a passkey");
  await sees("Passkeys");

  // An assertion works once, for its own challenge, and only with the user's PIN or finger.
  const stranger = strangerTo(node.volt);
  async function assertion(changes) {
    const { optionsJson, ticket } = await stranger.beginPasskeyLogin({ origin });
    const sign = async (given) =>
      JSON.stringify(
        await navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(given) }),
      );
    return { ticket, answer: await page.evaluate(sign, { ...JSON.parse(optionsJson), ...changes }) };
  }
  const show = (value) => stranger.login({ proof: { case: "passkey", value } });
  const [first, second] = [await assertion(), await assertion()];
  await refused(show({ ...first, answer: second.answer }), "Unauthenticated", "not good");
  await show(first);
  await refused(show(first), "Unauthenticated", "used or expired");
  await devTools.send("WebAuthn.setResponseOverrideBits", { authenticatorId, isBadUV: true });
  await refused(show(await assertion({ userVerification: "discouraged" })), "Unauthenticated", "not good");
  await refused(
    stranger.beginPasskeyLogin({ origin: "https://localhost.example" }),
    "InvalidArgument",
    "not the node's",
  );
  await refused(stranger.beginPasskeyLogin({ origin: node.volt.http_address }), "InvalidArgument", "use localhost");
  await press("Remove laptop");
  await press("Remove");
  await sees("You have no passkey");
  await refused(show(second), "Unauthenticated", "not one of this node's");
});

test("a person signs in with a provider, in the console and with `voltmesh login`", async (context) => {
  const { node, origin, page, press, sees } = await consoleOf(context);
  const provider = await newProvider([`${origin}/console/`, "http://127.0.0.1/callback"], {
    ann: { email: "ann@example.com", email_verified: true },
  });
  const [owner, ann] = [ownerOf(node), person()];
  writeFileSync(join(owner.cwd, "secret"), `${provider.clientSecret}\r\n`);
  await owner.ok([
    "issuer",
    "oidc",
    "work",
    provider.url,
    ..."--client-id node --client-secret-file secret --allow email=*@example.com".split(" "),
  ]);
  await page.reload();
  await press("Sign in with work");
  await sees("This folder is empty");
  expect(page.url()).toBe(`${origin}/console/#/files`);

  const command = ann.launch("login", contact(node), "--oidc", "--port", "0");
  const back = await provider.visit(/http\S+/.exec(await command.until("stderr", /http.*\n/))[0]);
  expect((await fetch(back.replace("state=", "state=x"))).status).toBe(404);
  expect(await (await fetch(back)).text()).toContain("close this tab");
  expect(await command.exited).toMatchObject({ status: 0 });
  await ann.ok(["mkdir", "from-the-terminal"]);
  await sees("from-the-terminal");
});

test("a workload logs in, and runs a command with its secrets", async () => {
  const node = await newNode();
  const [owner, workload] = [ownerOf(node), person()];
  await owner.ok(["mkdir", "shop", "--alias", "shop"]);
  await Promise.all([
    owner.ok(["secret", "put", "shop/db/pw"], "it's $HOME"),
    owner.ok(["secret", "put", "shop/key"], Buffer.from([0, 255])),
    owner.ok(["group", "create", "web"]),
  ]);
  await Promise.all([
    owner.ok(["share", "shop", "web"]),
    owner.ok(["role", "set", "web-1", "--group", "web"]),
    owner.fails(["secret", "put", "shop/db/pw"], "is empty"),
  ]);
  const secretId = await owner.ok(["role", "secret-id", "web-1"]);
  await workload.ok(["login", contact(node), "--role", "web-1"], secretId);
  expect(readFileSync(join(workload.cwd, "volt.config.json"), "utf8")).not.toContain(secretId);
  const script = 'echo "$PW"; od -An -tx1 "$KEY"; stat -c %a "$KEY" "$(dirname "$KEY")"; echo "$KEY" >&2; exit 7';
  const { status, stdout, stderr } = await workload.run([
    "run",
    "--secret",
    "PW=@shop/db/pw",
    "--secret-file",
    "KEY=@shop/key",
    "--",
    "sh",
    "-c",
    script,
  ]);
  expect([status, stdout, existsSync(stderr.trim())]).toEqual([7, "it's $HOME\n 00 ff\n400\n700\n", false]);
  await workload.fails(["run", "--secret", "KEY=@shop/key", "--", "true"], "use --secret-file");
  const waiting = workload.launch(
    "run",
    "--secret-file",
    "KEY=@shop/key",
    "--",
    "sh",
    "-c",
    'echo "$KEY"; exec sleep 60',
  );
  const file = (await waiting.until("stdout", /\n/)).trim();
  expect([(await waiting.stop("SIGTERM")).status, existsSync(file)]).toEqual([143, false]);
  await owner.ok(["revoke", "web-1"]);
  await workload.fails(
    ["login", "--role", "web-1"],
    "voltmesh reinstate",
    await owner.ok(["role", "secret-id", "web-1"]),
  );
});

test("a user logs in through a relay, and uses a transit key from stdin to stdout", async () => {
  const { node, relay } = await reach("relayed");
  const ann = person();
  await ownerOf(node).ok(["user", "add", "ann"], `${password}\n`);
  await ann.ok(["login", contact(node), "--via", contact(relay), "--user", "ann"], `${password}\r\n`);
  await ann.ok(["transit", "create", "keys/a"]);
  const ciphertext = await ann.ok(["transit", "encrypt", "keys/a"], "hello");
  expect(await ann.ok(["transit", "rotate", "keys/a"])).toBe("2");
  expect(await ann.ok(["transit", "decrypt", "keys/a"], `${ciphertext}\r\n`)).toBe("hello");
  await ann.ok(["logout"]);
  await ann.fails(["ls"], "`voltmesh login` asks for a new one");
});

test("the official client opens a sealed node's owner.json with the passphrase", async () => {
  const node = await newNode({ passphrase: "open sesame" });
  const client = await officialClient({ ...readJson(node.dataDir, "owner.json"), p: "open sesame" });
  expect((await client.GetParameters({})).parameters.key_strategy).toBe("passphrase");
});

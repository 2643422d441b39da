import { startRegistration } from "@simplewebauthn/browser";
import type { VNode } from "preact";
import { encode } from "uqr";
import { AccountAPI, type User } from "../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../actions.js";
import { Badge, Field, Head, Table, Text, When } from "../components.js";
import { type Loaded, useSession } from "../hooks.js";

/** Dark on light in either theme, since some scanners read nothing else. */
function QrCode({ text }: { readonly text: string }): VNode {
  const { size, data } = encode(text, { border: 4 });
  const path = data.flatMap((row, y) => row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : ""))).join("");
  return (
    <svg class="qr" viewBox={`0 0 ${size} ${size}`} role="img" aria-label="QR code" shape-rendering="crispEdges">
      <rect width={size} height={size} fill="#fff" />
      <path d={path} />
    </svg>
  );
}

/** How the signed-in person logs in. */
export function AccountView({ user }: { readonly user: Loaded<User | undefined> }): VNode {
  const api = useSession().client.service(AccountAPI);
  const [dialog, open] = useDialog();
  type Change = Parameters<typeof api.changeUser>[0]["change"];
  async function apply(change: Change, success: string): Promise<string> {
    await api.changeUser({ change });
    user.reload();
    return success;
  }
  const confirm = (title: string, submit: string, change: Change, success: string): void =>
    open((onClose) => (
      <Dialog title={title} submit={submit} onSubmit={() => apply(change, success)} onClose={onClose} />
    ));

  async function setPassword({ password = "", again }: Record<string, string>): Promise<string> {
    if (password !== again) throw new Error("Type the same password twice.");
    return apply({ case: "password", value: password }, "Your password has been changed.");
  }
  const askForPassword = (): void =>
    open((onClose) => (
      <Dialog title="A new password" submit="Save" onSubmit={setPassword} onClose={onClose}>
        <Field
          label="New password"
          name="password"
          type="password"
          autocomplete="new-password"
          minLength={8}
          required
        />
        <Field label="The same again" name="again" type="password" autocomplete="new-password" required />
        <p class="quiet">This ends your other sessions.</p>
      </Dialog>
    ));

  async function beginTotp(): Promise<void> {
    const { totpUri } = await api.changeUser({ change: { case: "beginTotp", value: true } });
    const finish = ({ code = "" }: Record<string, string>): Promise<string> =>
      apply({ case: "confirmTotp", value: code }, "Codes are on.");
    open((onClose) => (
      <Dialog title="A code with the password" submit="Confirm" onSubmit={finish} onClose={onClose}>
        <QrCode text={totpUri} />
        <p>
          Scan this with <a href={totpUri}>your authenticator app</a>, or give it this secret:
        </p>
        <p class="mono">{new URL(totpUri).searchParams.get("secret")}</p>
        <Field label="Code" name="code" inputMode="numeric" autocomplete="one-time-code" required />
      </Dialog>
    ));
  }

  async function addPasskey({ name }: Record<string, string>): Promise<string> {
    const { optionsJson, ticket } = await api.changeUser({ change: { case: "beginPasskey", value: location.origin } });
    const responseJson = JSON.stringify(await startRegistration({ optionsJSON: JSON.parse(optionsJson) }));
    return apply({ case: "addPasskey", value: { ticket, responseJson, name } }, "The passkey has been added.");
  }
  const askForPasskey = (): void =>
    open((onClose) => (
      <Dialog title="A new passkey" submit="Add" onSubmit={addPasskey} onClose={onClose}>
        <Field label="Name" name="name" placeholder="Such as laptop" />
      </Dialog>
    ));

  if (!user.value) return <Head title="Account" />;
  const { username, hasPassword, hasTotp, passkeys } = user.value;
  const state = (isOn: boolean): VNode => <Badge tone={isOn ? "good" : "quiet"}>{isOn ? "on" : "off"}</Badge>;
  return (
    <>
      <Head title={<Text of={username} />} />
      <section class="card stack">
        <div class="row">
          <span class="grow">Password {state(hasPassword)}</span>
          <Button onClick={askForPassword}>Set a password</Button>
        </div>
        <div class="row">
          <span class="grow">A code with the password {state(hasTotp)}</span>
          <Button
            onClick={
              hasTotp
                ? () => confirm("Turn codes off?", "Turn off", { case: "removeTotp", value: true }, "Codes are off.")
                : beginTotp
            }
          >
            {hasTotp ? "Turn off" : "Turn on"}
          </Button>
        </div>
      </section>
      <section class="card stack">
        <div class="row">
          <h2 class="grow">Passkeys</h2>
          <Button onClick={askForPasskey}>Add a passkey</Button>
        </div>
        <Table
          items={passkeys}
          empty="You have no passkey."
          keyOf={({ id }) => id}
          columns={{ Name: ({ name }) => <Text of={name} />, "Added.": ({ created }) => <When ms={created} /> }}
          actions={({ id, name }) => (
            <Button
              label={`Remove ${name}`}
              onClick={() =>
                confirm(
                  `Remove the passkey ${name}?`,
                  "Remove",
                  { case: "removePasskey", value: id },
                  "The passkey has been removed.",
                )
              }
            >
              Remove
            </Button>
          )}
        />
      </section>
      {dialog}
    </>
  );
}

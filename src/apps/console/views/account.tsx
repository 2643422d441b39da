import { startRegistration } from "@simplewebauthn/browser";
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { AccountAPI, type User } from "../../../client/browser/index.js";
import { Badge, Button, Dialog, Head, Problem, Table, Text, When } from "../components.js";
import { type Loaded, useAction, useSession } from "../hooks.js";

type Asking = { readonly about: "password" | "passkey" } | { readonly about: "code"; readonly uri: string };

/** How the signed-in person logs in. */
export function AccountView({ user }: { readonly user: Loaded<User | undefined> }): VNode {
  const api = useSession().client.service(AccountAPI);
  const { run, problem } = useAction();
  const [asking, ask] = useState<Asking>();
  type Change = Parameters<typeof api.changeUser>[0]["change"];
  const finish = async (change: Change): Promise<void> => {
    await api.changeUser({ change });
    ask(undefined);
    user.reload();
  };
  const apply = (change: Change): Promise<void> => run(() => finish(change));
  const beginTotp = (): Promise<void> =>
    run(async () =>
      ask({ about: "code", uri: (await api.changeUser({ change: { case: "beginTotp", value: true } })).totpUri }),
    );
  const addPasskey = (name: string | undefined): Promise<void> =>
    run(async () => {
      const { optionsJson, ticket } = await api.changeUser({
        change: { case: "beginPasskey", value: location.origin },
      });
      const responseJson = JSON.stringify(await startRegistration({ optionsJSON: JSON.parse(optionsJson) }));
      await finish({ case: "addPasskey", value: { ticket, responseJson, name } });
    });
  const setPassword = ({ password = "", again }: Record<string, string>): Promise<void> =>
    run(async () => {
      if (password !== again) throw new Error("Type the same password twice.");
      await finish({ case: "password", value: password });
    });

  if (!user.value) return <Head title="Account" />;
  const { username, hasPassword, hasTotp, passkeys } = user.value;
  const dialog = { problem, onClose: () => ask(undefined) };
  const state = (isOn: boolean): VNode => <Badge tone={isOn ? "good" : "quiet"}>{isOn ? "on" : "off"}</Badge>;
  return (
    <>
      <Head title={<Text of={username} />} />
      <Problem of={asking ? "" : problem} />
      <section class="card stack">
        <div class="row">
          <span class="grow">Password {state(hasPassword)}</span>
          <Button onClick={() => ask({ about: "password" })}>Set a password</Button>
        </div>
        <div class="row">
          <span class="grow">A code with the password {state(hasTotp)}</span>
          <Button onClick={hasTotp ? () => apply({ case: "removeTotp", value: true }) : beginTotp}>
            {hasTotp ? "Turn off" : "Turn on"}
          </Button>
        </div>
      </section>
      <section class="card stack">
        <div class="row">
          <h2 class="grow">Passkeys</h2>
          <Button onClick={() => ask({ about: "passkey" })}>Add a passkey</Button>
        </div>
        <Table
          items={passkeys}
          empty="You have no passkey."
          keyOf={({ id }) => id}
          columns={{ Name: ({ name }) => <Text of={name} />, "Added.": ({ created }) => <When ms={created} /> }}
          actions={({ id, name }) => (
            <Button label={`Remove ${name}`} onClick={() => apply({ case: "removePasskey", value: id })}>
              Remove
            </Button>
          )}
        />
      </section>
      {asking?.about === "password" && (
        <Dialog {...dialog} title="A new password" submit="Save" onSubmit={setPassword}>
          <input
            name="password"
            type="password"
            aria-label="New password"
            placeholder="New password"
            autocomplete="new-password"
            minLength={8}
            required
          />
          <input
            name="again"
            type="password"
            aria-label="The same again"
            placeholder="The same again"
            autocomplete="new-password"
            required
          />
          <p class="quiet">This ends your other sessions.</p>
        </Dialog>
      )}
      {asking?.about === "code" && (
        <Dialog
          {...dialog}
          title="A code with the password"
          submit="Confirm"
          onSubmit={({ code = "" }) => apply({ case: "confirmTotp", value: code })}
        >
          <p>
            <a href={asking.uri}>Open your authenticator app</a>, or give it this secret:
          </p>
          <p class="mono">{new URL(asking.uri).searchParams.get("secret")}</p>
          <input
            name="code"
            aria-label="Code"
            placeholder="The code that it shows"
            inputMode="numeric"
            autocomplete="one-time-code"
            required
          />
        </Dialog>
      )}
      {asking?.about === "passkey" && (
        <Dialog {...dialog} title="A new passkey" submit="Add" onSubmit={({ name }) => addPasskey(name)}>
          <input name="name" aria-label="Name" placeholder="A name for it, such as laptop" autocomplete="off" />
        </Dialog>
      )}
    </>
  );
}

import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { FleetAPI, type FleetKey } from "../../../../client/browser/index.js";
import { Button, Dialog, useDialog } from "../../actions.js";
import { Badge, Copyable, Field, Problem, Table, Text, When } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import { wordsIn } from "../../wording.js";
import { labelsIn, labelTexts, Tags } from "./labels.js";

const daySeconds = 86_400;
const kinds: Partial<Record<string, string>> = { device: "Key", person: "Invitation", login: "Way to log in" };

function NewKeyDialog({
  isForPerson,
  onDone,
  onClose,
}: {
  readonly isForPerson: boolean;
  onDone(): void;
  onClose(): void;
}): VNode {
  const api = useSession().client.service(FleetAPI);
  const [made, setMade] = useState<{ text: string; warnings: string[] }>();
  async function make({ groups: typed, labels, uses, days, name }: Record<string, string>): Promise<false> {
    const terms = { groups: wordsIn(typed), ttlSeconds: Number(days) * daySeconds };
    setMade(
      await (isForPerson
        ? api.createFleetInvitation({ ...terms, name })
        : api.createFleetKey({ ...terms, labels: labelsIn(labels), uses: Number(uses) })),
    );
    onDone();
    return false;
  }
  return (
    <Dialog
      title={isForPerson ? "Invite a person" : "A key for devices"}
      submit={made ? undefined : "Create"}
      onSubmit={make}
      onClose={onClose}
    >
      {made ? (
        <>
          <p>Copy it now. It is not shown again.</p>
          <Copyable label={isForPerson ? "Invitation" : "Key"} text={made.text} />
          <p class="quiet">
            {isForPerson ? "They run" : "On each device, run"}{" "}
            <code>{isForPerson ? "voltmesh auth INVITATION" : "voltmesh fleet join KEY"}</code>.
          </p>
          {made.warnings.map((warning) => (
            <p key={warning} class="warn">
              <Text of={warning} />
            </p>
          ))}
        </>
      ) : (
        <>
          <Field label="Groups" name="groups" placeholder={isForPerson ? "ops" : "gateways"} required />
          {isForPerson ? (
            <Field label="Name" name="name" placeholder="They choose one" />
          ) : (
            <>
              <Field label="Labels" name="labels" placeholder="site=north, floor=2" />
              <Field
                label="How many devices it enrols"
                name="uses"
                type="number"
                min={1}
                max={1e6}
                defaultValue="1"
                required
              />
            </>
          )}
          <Field
            label="Days for which it works"
            name="days"
            type="number"
            min={1}
            max={3650}
            defaultValue={isForPerson ? "1" : "7"}
            required
          />
        </>
      )}
    </Dialog>
  );
}

export function Keys(): VNode {
  const api = useSession().client.service(FleetAPI);
  const [dialog, open] = useDialog();
  const { value, problem, reload } = useLoaded(async (signal) => (await api.listFleetKeys({}, { signal })).keys, []);
  const make = (isForPerson: boolean): void =>
    open((onClose) => <NewKeyDialog isForPerson={isForPerson} onDone={reload} onClose={onClose} />);
  const revoke = ({ id }: FleetKey): void =>
    open((onClose) => (
      <Dialog
        title="Revoke it?"
        submit="Revoke"
        onSubmit={() => api.revokeFleetKey({ id }).then(reload)}
        onClose={onClose}
      >
        <p>It admits nobody more. Those whom it has admitted stay.</p>
      </Dialog>
    ));
  return (
    <section class="card stack">
      <Problem of={problem} />
      <div class="row end">
        <Button onClick={() => make(true)}>Invite a person</Button>
        <Button main onClick={() => make(false)}>
          New key
        </Button>
      </div>
      <Table
        items={problem ? [] : value}
        empty="There is no key or invitation that works."
        keyOf={({ id }) => id}
        columns={{
          "Kind.": ({ kind }) => kinds[kind] ?? kind,
          "Groups and labels": ({ groups, labels }) => <Tags of={[...groups, ...labelTexts(labels)]} />,
          "Used.": ({ used, uses, revoked }) =>
            revoked ? (
              <Badge tone="quiet">revoked</Badge>
            ) : (
              <span class="quiet">{uses ? `${used} of ${uses}` : used}</span>
            ),
          "Expires.": ({ expires }) => <When ms={expires} />,
        }}
        actions={(key) => !key.revoked && <Button onClick={() => revoke(key)}>Revoke</Button>}
      />
      {dialog}
    </section>
  );
}

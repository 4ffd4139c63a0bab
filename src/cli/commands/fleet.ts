import type { Group } from "../command.ts";
import { apply } from "./fleet/apply.ts";
import { config } from "./fleet/config.ts";
import { doctor } from "./fleet/doctor.ts";
import { gap } from "./fleet/gap.ts";
import { list } from "./fleet/list.ts";
import { logs } from "./fleet/logs.ts";
import { siteMailboxGroup } from "./fleet/mailbox.ts";
import { rollout } from "./fleet/rollout.ts";
import { show } from "./fleet/show.ts";
import { upgrade } from "./fleet/upgrade.ts";
import { token } from "./fleet/token.ts";

export const command: Group = {
  summary: "On a hub: see and run the sites",
  commands: {
    token,
    list,
    show,
    doctor,
    logs,
    apply,
    config,
    inbox: siteMailboxGroup("inbox"),
    outbox: siteMailboxGroup("outbox"),
    gap,
    upgrade,
    rollout,
  },
};

// The same contract runs on JetStream in tests/system/cluster/contract_test.ts.
import { MAILBOX_SETTINGS, mailboxContract } from "../support/contracts/mailboxes.ts";
import { openHub } from "../support/in_process.ts";

mailboxContract("SQLite", () => openHub(MAILBOX_SETTINGS));

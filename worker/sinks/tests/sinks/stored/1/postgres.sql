CREATE TABLE lockstep_offsets (
  "pipeline" text NOT NULL,
  "output" text NOT NULL,
  "target" text NOT NULL,
  "topic" text NOT NULL,
  "partition" integer NOT NULL,
  "from_offset" bigint NOT NULL,
  "until_offset" bigint NOT NULL,
  "epoch" bigint NOT NULL,
  "revision" bigint NOT NULL,
  "entry" text NOT NULL,
  PRIMARY KEY ("pipeline", "output", "target", "topic", "partition")
);
INSERT INTO lockstep_offsets VALUES ('team/pipeline', 'out', 't', 'in', 3, 0, 3, 7, 1,
  '{"format":1,"from":0,"until":3,"epoch":7,"owner":"run test","revision":1,"origin":0,"switchedAt":0,"source":{"clusterId":"","topicId":""},"records":3,"badRecords":0,"recentBad":0,"lostRecords":0}');

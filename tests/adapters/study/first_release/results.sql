-- As release 0.1.0 wrote it, for site.toml and model.dss byte for byte.
BEGIN TRANSACTION;
CREATE TABLE results (
    faults TEXT, substation INTEGER, fingerprint TEXT, outcome TEXT, PRIMARY KEY (faults, substation)
);
INSERT INTO "results" VALUES('["bus.a1"]',1,'97434542ef0bbd3a591ab1f942a171fdcfc2c3d4a1c6fafd39bb46e744ab66dd','{"status": "optimal", "interrupted_kw": 700.0, "faulted_kw": 300.0, "stranded_kw": 400.0, "limit": "energy", "reason": "dg has too little energy or fuel left to sustain it", "steps": 1, "actions": 1, "horizon": 1}');
INSERT INTO "results" VALUES('["bus.b1"]',1,'97434542ef0bbd3a591ab1f942a171fdcfc2c3d4a1c6fafd39bb46e744ab66dd','{"status": "optimal", "interrupted_kw": 400.0, "faulted_kw": 400.0, "stranded_kw": 0.0, "limit": "fault", "reason": "in the block faulted at bus.b1", "steps": 1, "actions": 1, "horizon": 1}');
INSERT INTO "results" VALUES('["bus.c1"]',1,'97434542ef0bbd3a591ab1f942a171fdcfc2c3d4a1c6fafd39bb46e744ab66dd','{"status": "optimal", "interrupted_kw": 500.0, "faulted_kw": 500.0, "stranded_kw": 0.0, "limit": "fault", "reason": "in the block faulted at bus.c1", "steps": 0, "actions": 0, "horizon": 1}');
INSERT INTO "results" VALUES('["bus.g"]',1,'97434542ef0bbd3a591ab1f942a171fdcfc2c3d4a1c6fafd39bb46e744ab66dd','{"status": "optimal", "interrupted_kw": 0.0, "faulted_kw": 0.0, "stranded_kw": 0.0, "limit": "", "reason": "", "steps": 0, "actions": 0, "horizon": 1}');
INSERT INTO "results" VALUES('["bus.s"]',1,'97434542ef0bbd3a591ab1f942a171fdcfc2c3d4a1c6fafd39bb46e744ab66dd','{"status": "optimal", "interrupted_kw": 1200.0, "faulted_kw": 0.0, "stranded_kw": 1200.0, "limit": "energy", "reason": "dg has too little energy or fuel left to sustain it", "steps": 1, "actions": 2, "horizon": 1}');
COMMIT;
PRAGMA user_version = 1;

package integration

import (
	"flag"
	"os"
	"testing"
)

var writeClusterFixture = flag.String("write-cluster-fixture", "", "have TestKeysThatHaveMovedSurviveACrash keep its directory at this new `path`")

// redisLayoutTypes are made with the setting layout redis.
const redisLayoutTypes = `BF.MADD @redis-bf a b
CF.INSERT @redis-cf ITEMS a a
CMS.INITBYDIM @redis-cms 20 2
CMS.INCRBY @redis-cms a 4
TOPK.RESERVE @redis-topk 2
TOPK.ADD @redis-topk a a b
PFADD @redis-hll a b c`

// arrivedTypes are those that no other fixture has. The windows are a hundred years long, and the filter arrives in chunks.
const arrivedTypes = `SAMPLE.ADD @sample a b b
CMS.INITBYDIM @cms-window 20 2 WINDOW 3153600000
CMS.INCRBY @cms-window a 3
TOPK.RESERVE @topk-window 2 WINDOW 3153600000
TOPK.ADD @topk-window a a b
BF.INSERT @chunked CAPACITY 14000 ITEMS a b c
PEXPIREAT @chunked 99999999999123`

const arrivedAnswers = `BF.MEXISTS @redis-bf a b c => [ :1 :1 :0 ]
CF.COUNT @redis-cf a => :2
CMS.QUERY @redis-cms a => [ :4 ]
TOPK.LIST @redis-topk WITHCOUNT => [ "a" :2 "b" :1 ]
PFCOUNT @redis-hll => :3
SAMPLE.CARD @sample => :2
SAMPLE.CARD @sample MAX 1 => :1
CMS.QUERY @cms-window a => [ :3 ]
TOPK.LIST @topk-window WITHCOUNT => [ "a" :2 "b" :1 ]
BF.MEXISTS @chunked a b c d => [ :1 :1 :1 :0 ]
BF.CARD @chunked => :3
PEXPIRETIME @chunked => :99999999999123`

// The slot of the first of these moves when a second group is added, and that of the other when the first is removed.
const savedTag, loggedTag = "{a}", "{b}"

// With -write-cluster-fixture this makes a fixture. That of a released format is never made again.
func TestKeysThatHaveMovedSurviveACrash(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, 1, "--layout", "redis")
	source, target := c.Shards[0], startShard(t, 1)
	for _, script := range []string{redisLayoutTypes, arrivedTypes} {
		runFormatScript(source.Lone.Dial(2), script, savedTag)
		runFormatScript(source.Lone.Dial(2), script, loggedTag)
		source.Lone.Restart("--layout", "winnow")
	}
	c.Add(target)
	target.Lone.Dial(2).Expect(`+"OK"`, "SAVE")
	c.Remove(source)
	target.Lone.Kill()
	checkArrivedKeys(t, target.Lone.Dir)
	if *writeClusterFixture != "" && !t.Failed() {
		if err := os.CopyFS(*writeClusterFixture, os.DirFS(target.Lone.Dir)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheFixtureOfAClustersLastGroupLoads(t *testing.T) {
	t.Parallel()
	checkArrivedKeys(t, "testdata/format-1-cluster")
}

func checkArrivedKeys(t *testing.T, dir string) {
	dir = dataDirWith(t, dataFiles(t, dir))
	expectCheck(t, 0, []string{dir}, "OK: ")
	for _, enabled := range []string{"yes", "no"} {
		s := launch{Dir: dir, Flags: []string{"--cluster-enabled", enabled}}.start(t)
		runFormatScript(s.Dial(2), arrivedAnswers, savedTag)
		runFormatScript(s.Dial(2), arrivedAnswers, loggedTag)
		s.Kill()
	}
}

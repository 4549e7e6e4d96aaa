package script

import (
	"fmt"
	"os"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"

	"winnow/internal/resp"
)

// echoServer answers every command with its last word.
type echoServer struct{ onCall func() }

func (s echoServer) Call(args [][]byte, _ bool) []byte {
	if s.onCall != nil {
		s.onCall()
	}
	var w resp.Writer
	w.Bulk(args[len(args)-1])
	return w.Buf
}
func (echoServer) Afford(int) bool { return true }
func (echoServer) Log(int, string) {}

func always(int) bool { return true }

func defaultJob() Job { return Job{Server: echoServer{}, MaxMemory: 4 << 20, TimeLimit: time.Minute} }

// run returns a script's reply, with a space for each line end.
func run(m *Machine, job Job, source string) (string, error) {
	var err error
	job.Script, err = Compile([]byte(source), always)
	if err != nil {
		return "", err
	}
	var out resp.Writer
	err = m.Run(job, &out)
	return strings.TrimRight(strings.ReplaceAll(string(out.Buf), "\r\n", " "), " "), err
}

type recorded struct{ source, reply string }

func readRecorded(t testing.TB) (cases []recorded) {
	text, err := os.ReadFile("testdata/lua.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.SplitSeq(string(text), "\n") {
		if source, ok := strings.CutPrefix(line, "> "); ok {
			cases = append(cases, recorded{source: source})
		} else if reply, ok := strings.CutPrefix(line, "< "); ok {
			cases[len(cases)-1].reply = reply
		}
	}
	return cases
}

func TestScriptsAnswerAsInRedis(t *testing.T) {
	var m Machine
	for _, c := range readRecorded(t) {
		got, err := run(&m, defaultJob(), c.source)
		if c.reply == "error" {
			if err == nil || strings.Contains(err.Error(), "failed") {
				t.Errorf("%s\nwanted a Lua error, got %q, %v", c.source, got, err)
			}
		} else if want, _ := strconv.Unquote(c.reply); got != want || err != nil {
			t.Errorf("%s\nwanted %q\ngot    %q, %v", c.source, want, got, err)
		}
	}
}

func expectError(t *testing.T, m *Machine, job Job, source, want string) {
	t.Helper()
	got, err := run(m, job, source)
	if err == nil || got != "" || !strings.Contains(err.Error(), want) {
		t.Errorf("%.200s\nwanted an error with %q, got %.80q, %.200v", source, want, got, err)
	}
	if got, err := run(m, defaultJob(), "return 1"); got != ":1" {
		t.Errorf("after %.200s\nthe next script gives %q, %v", source, got, err)
	}
}

func TestErrorsNameTheirCauseAndLine(t *testing.T) {
	var m Machine
	for source, want := range map[string]string{
		"\n\nerror('boom')":                            "ERR user_script:3: boom script: ",
		"\nerror({err = 'MINE no'})":                   ", on @user_script:2.",
		"\uFEFF#!lua flags=no-writes\r\nlocal x = y":   "user_script:2: Script attempted to access nonexistent global variable 'y'",
		"#!lua flags=fast\n":                           "Unexpected flag in script shebang: fast",
		"#!js\n":                                       "Unexpected engine",
		"return (":                                     "Error compiling script",
		"\nlocal x = = 1":                              "user_script:2: syntax error near '='",
		"local function f() f() end f()":               "stack overflow",
		"return unpack({}, 1, 1e6)":                    "too many results",
		"local t = {} t[1] = t return t":               "at most 1000 levels",
		"return cjson.decode(('['):rep(5000))":         "too many nested",
		"return ('a'):rep(300):match(('a?'):rep(300))": "pattern too complex",
		"redis.set_repl(redis.REPL_NONE)":              "only REPL_ALL",
	} {
		expectError(t, &m, defaultJob(), source, want)
	}
}

func TestLargeAndDeepScriptsAreRefused(t *testing.T) {
	var m Machine
	for source, want := range map[string]string{
		strings.Repeat(" ", MaxSource+1):                                  "at most 1 MiB",
		"return " + strings.Repeat("{", 400_000):                          "at most 32768 tokens",
		"return " + strings.Repeat("{", 2000) + strings.Repeat("}", 2000): "at most 1000 levels",
		"return " + strings.Repeat("not ", 2000) + "1":                    "at most 1000 levels",
		"return 1" + strings.Repeat("+KEYS", 2000):                        "at most 1000 levels",
		strings.Repeat("type(function() end) ", 501):                      "at most 500 functions",
	} {
		expectError(t, &m, defaultJob(), source, want)
	}
	job := defaultJob()
	job.MaxMemory = 128 << 20
	expectError(t, &m, job, "local t = {} t[2^20] = 1 t[#t + 1] = 1", "at most 1048576 values")
}

func TestTimeLimitReachesEveryLoop(t *testing.T) {
	var m Machine
	job := defaultJob()
	job.TimeLimit = 10 * time.Millisecond
	job.MaxMemory = 128 << 20
	for _, source := range []string{
		"while true do end",
		"while true do pcall(function() while true do end end) end",
		"while true do xpcall(error, function() while true do end end) end",
		"local function f() return f() end f()",
		"return string.find(('a'):rep(40), ('a-'):rep(20) .. 'b')",
		"return string.gsub(('a'):rep(1e6), 'a*b', '')",
		"return string.find(('('):rep(1e6), '%b()')",
		"return string.find(('a'):rep(8e6), ('a'):rep(4e6) .. 'b', 1, true)",
		"local t, s = {}, ('a'):rep(4e6) for i = 1, 1e4 do t[i] = s end table.sort(t)",
	} {
		expectError(t, &m, job, source, "script-time-limit (10ms)")
	}
}

func TestScriptsMayShareOneTimeLimit(t *testing.T) {
	var m Machine
	job := defaultJob()
	job.TimeLimit = time.Millisecond
	if _, err := run(&m, job, "while true do end"); err == nil {
		t.Fatal("an endless script ended")
	}
	job.TimeLimit = time.Minute
	job.SharesTime = true
	expectError(t, &m, job, "return 1", "script-time-limit")
}

func TestKillStopsOnlyARunningScript(t *testing.T) {
	var m Machine
	if m.Kill() {
		t.Error("an idle machine was killed")
	}
	job := defaultJob()
	job.Server = echoServer{onCall: func() { go m.Kill() }}
	expectError(t, &m, job, "redis.call('x') while true do pcall(error) end", "SCRIPT KILL")
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// heapWatcher measures what a script really holds, each time that its values have been counted.
type heapWatcher struct {
	echoServer
	peak int
}

func (w *heapWatcher) Afford(int) bool {
	w.peak = max(w.peak, liveHeap())
	return true
}

func TestMemoryLimitHoldsForEveryWayToAllocate(t *testing.T) {
	const keep = "local t, s = {}, ('x'):rep(1000) for i = 1, 1e9 do t[i] = %s end"
	sources := []string{
		"return ('x'):rep(3e8)",
		"local s = 'x' while true do s = s .. s end",
		"local t = {} t[1e6] = 1",
		"local t = {} for i = 1, 1e9 do t[-i] = i end",
		"local t = {} for i = 1, 1e9 do t['k' .. i] = 1 t['k' .. i] = nil end",
		"local t = {} while true do table.insert(t, 1) end",
		"local t = {} for i = 1, 1e9 do rawset(t, i, i + 0.5) end",
		"local t while true do t = {t} end",
		"local f while true do local g = f f = function() return g end end",
		"local function f(...) return 1 + f(('x'):rep(1e5), ...) end f()",
		"local function f() return (('x'):rep(1e5) .. 'y'):gsub('y', f) end f()",
		"for i = 1, 1e9 do KEYS[i] = i end",
		"while true do pcall(string.rep, 'x', 1e9) end",
		"local t = {('x'):rep(1000)} for i = 1, 40 do t = {t, t} end return t",
		"local t = {('x'):rep(1000)} for i = 1, 40 do t = {t, t} end return cjson.encode(t)",
		"return cjson.decode('[' .. ('{},'):rep(1e5) .. '1]')",
		"local s = ('x'):rep(5e5) return redis.call(s, s, s, s, s, s)",
		"local s = ('x'):rep(1e4) return s:gsub('x', s)",
	}
	for _, value := range []string{
		"{}", "{a = 1}", "{[0.5] = 1}", "{s:byte(1, -1)}", "s .. i", "s:upper()", "s:sub(2)", "s:match('.*')", "s:gmatch('x')",
		"('%s'):format(s)", "table.concat({s, s})", "tostring(i)", "redis.call(s)", "redis.status_reply(s)",
		"select(2, pcall(function() return i[s] end))",
	} {
		sources = append(sources, fmt.Sprintf(keep, value))
	}
	var m Machine
	job := defaultJob()
	job.MaxMemory = 1 << 20
	expectError(t, &m, job, "error()", "ERR") // the machine itself is no part of the measure
	before := liveHeap()
	for _, source := range sources {
		watcher := &heapWatcher{}
		job.Server = watcher
		expectError(t, &m, job, source, "1048576 bytes of memory")
		if held := watcher.peak - before; held > job.MaxMemory*5/4 {
			t.Errorf("%s\nheld %d bytes", source, held)
		}
		if left := liveHeap() - before; left > 200<<10 {
			t.Errorf("%s\nleft %d bytes behind", source, left)
		}
	}
}

func TestGarbageAndSharedStringsDoNotCount(t *testing.T) {
	var m Machine
	for source, want := range map[string]string{
		"local s = '' for i = 1, 3000 do s = s .. '0123456789' end return #s":      ":30000",
		"local t, s = {}, ('x'):rep(1e6) for i = 1, 2e4 do t[i] = s end return #t": ":20000",
		"for i = 1, 2e4 do local t = {a = i} end return 1":                         ":1",
	} {
		if got, err := run(&m, defaultJob(), source); got != want {
			t.Errorf("%s\ngot %q, %v", source, got, err)
		}
	}
}

func TestArgumentsAreNewForEachScript(t *testing.T) {
	var m Machine
	const source = `local seen = table.concat(ARGV, ',') .. tostring(ARGV.x) .. tostring(getmetatable(ARGV))
		ARGV.x = 1 ARGV[1] = 'changed' table.insert(ARGV, 'more') setmetatable(ARGV, {}) return {ok = seen}`
	for _, count := range []int{3, 1, 16, 17, 0, 2} {
		job := defaultJob()
		var words []string
		for i := range count {
			words = append(words, strings.Repeat(strconv.Itoa(count), i))
			job.Args = append(job.Args, []byte(words[i]))
		}
		if got, err := run(&m, job, source); got != "+"+strings.Join(words, ",")+"nilnil" {
			t.Errorf("%d arguments give %q, %v", count, got, err)
		}
	}
}

func TestCacheDropsOnlyScriptsThatWereNotLoaded(t *testing.T) {
	var scripts []*Script
	for i := range 5 {
		s, err := Compile(fmt.Appendf(nil, "return %d", i), always)
		if err != nil {
			t.Fatal(err)
		}
		scripts = append(scripts, s)
	}
	limit := 3 * scripts[0].size
	var c Cache
	expect := func(want string) {
		t.Helper()
		got := ""
		for i, s := range scripts {
			if c.Find(s.SHA) == s {
				got += strconv.Itoa(i)
			}
		}
		if got != want || c.Bytes() != int64(len(want)*scripts[0].size) {
			t.Errorf("the cache has %q in %d bytes, and should have %q", got, c.Bytes(), want)
		}
	}
	load := func(i int) bool { return c.Load(scripts[i], limit) == nil }
	load(0)
	c.Offer(scripts[1], limit)
	c.Offer(scripts[2], limit)
	c.Find(scripts[1].SHA)
	c.Offer(scripts[3], limit)
	expect("013")
	if !load(1) || !load(2) || load(4) || !load(0) {
		t.Error("the wrong loads were refused")
	}
	c.Offer(scripts[4], limit)
	expect("012")
	c.Flush()
	expect("")
}

// The mirrors may be shorter than the library's types, but no field may move.
func TestMirrorsMatchTheLibrary(t *testing.T) {
	state := reflect.ValueOf(lua.NewState(lua.Options{SkipOpenLibs: true})).Elem()
	for mirror, original := range map[reflect.Type]reflect.Type{
		reflect.TypeFor[frame]():      state.FieldByName("currentFrame").Type().Elem(),
		reflect.TypeFor[callStack]():  state.FieldByName("stack").Elem().Type().Elem(),
		reflect.TypeFor[valueStack](): state.FieldByName("reg").Type().Elem(),
		reflect.TypeFor[upvalue]():    state.FieldByName("uvcache").Type().Elem(),
		reflect.TypeFor[table]():      reflect.TypeFor[lua.LTable](),
	} {
		for i := range mirror.NumField() {
			ours, theirs := mirror.Field(i), original.Field(i)
			if ours.Name != theirs.Name || ours.Offset != theirs.Offset || ours.Type.Kind() != theirs.Type.Kind() {
				t.Errorf("%v has %s where %v has %s", mirror, ours.Name, original, theirs.Name)
			}
		}
		if mirror.Size() != original.Size() && mirror != reflect.TypeFor[valueStack]() {
			t.Errorf("%v and %v differ in size", mirror, original)
		}
	}
}

// Whatever the text, it is refused or runs within its limits, and leaves the machine as good as new.
func FuzzScript(f *testing.F) {
	for _, c := range readRecorded(f) {
		f.Add(c.source)
	}
	var m Machine
	job := defaultJob()
	job.TimeLimit = 20 * time.Millisecond
	f.Fuzz(func(t *testing.T, source string) {
		got, err := run(&m, job, source)
		if (err == nil) == (got == "") || err != nil && strings.Contains(err.Error(), "runtime error") {
			t.Fatalf("got %q, %v", got, err)
		}
		if got, err := run(&m, defaultJob(), "return ('a'):rep(2) .. #KEYS"); got != "$3 aa0" {
			t.Fatalf("the next script gives %q, %v", got, err)
		}
	})
}

// Whatever the pattern, format or JSON, the libraries raise nothing but Lua errors.
func FuzzLibraryReaders(f *testing.F) {
	f.Add("f(a b)=1", "^(%w)%b()()[^%a-]?%f[%d].-%1$")
	f.Add(`{"a": [1, "\u00e9\n", null]}`, "%5.2s %q %d")
	var m Machine
	f.Fuzz(func(t *testing.T, text, pattern string) {
		job := defaultJob()
		job.TimeLimit = 20 * time.Millisecond
		job.Args = [][]byte{[]byte(text), []byte(pattern)}
		_, err := run(&m, job, `local text, pattern = ARGV[1], ARGV[2]
			pcall(string.find, text, pattern) pcall(string.gsub, text, pattern, text) pcall(string.format, pattern, text, 1, 2)
			pcall(cjson.decode, text) tonumber(text) assert(cjson.decode(cjson.encode(text)) == text)`)
		if err != nil && !strings.Contains(err.Error(), "Script stopped") {
			t.Fatal(err)
		}
	})
}

"""Drives every family through redis-py's own helpers. Usage: helpers.py URL"""

import sys
import unittest

import redis

URL = sys.argv.pop(1)


def field(info, attribute, name):
    """Reads an INFO reply, which is an object on RESP2 and may be a dict on RESP3."""
    return info[name.encode()] if isinstance(info, dict) else getattr(info, attribute)


def texts(items):
    return [item.decode() if isinstance(item, bytes) else item for item in items]


class Helpers(unittest.TestCase):
    def setUp(self):
        self.r = redis.Redis.from_url(URL)
        self.addCleanup(self.r.close)
        self.r.flushall()

    def copy(self, family, source, destination):
        cursor, data = family.scandump(source, 0)
        while cursor:
            family.loadchunk(destination, cursor, data)
            cursor, data = family.scandump(source, cursor)

    def test_bloom(self):
        bf = self.r.bf()
        self.assertTrue(bf.create("k", 0.001, 1000, expansion=4))
        self.assertEqual([bf.add("k", "a"), bf.add("k", "a")], [1, 0])
        self.assertEqual(bf.madd("k", "a", b"\x00\xff"), [0, 1])
        self.assertEqual([bf.exists("k", "a"), bf.card("k")], [1, 2])
        self.assertEqual(bf.insert("fixed", ["a"], capacity=50, error=0.001, noScale=True), [1])
        self.assertEqual(field(bf.info("k"), "expansionRate", "Expansion rate"), 4)
        self.copy(bf, "k", "copy")
        self.assertEqual(bf.mexists("copy", b"\x00\xff", "z"), [1, 0])
        self.assertRaisesRegex(redis.ResponseError, "item exists", bf.create, "k", 0.01, 10)

    def test_counting(self):
        cf = self.r.cf()
        self.assertTrue(cf.create("k", 1000, expansion=2, bucket_size=4, max_iterations=30))
        self.assertEqual([cf.add("k", "a"), cf.addnx("k", "a")], [1, 0])
        self.assertEqual(cf.insert("k", ["a", "b"], nocreate=True), [1, 1])
        self.assertEqual(cf.insertnx("k", ["b", "c"]), [0, 1])
        self.assertEqual([cf.count("k", "a"), cf.delete("k", "b"), cf.exists("k", "b")], [2, 1, 0])
        self.assertEqual(field(cf.info("k"), "deletedNum", "Number of items deleted"), 1)
        self.copy(cf, "k", "copy")
        self.assertEqual(cf.mexists("copy", "a", "b"), [1, 0])

    def test_pipelines(self):
        for key, transaction in ("multi", True), ("plain", False):
            pipe = self.r.pipeline(transaction)
            pipe.bf().add(key, "a")
            pipe.bf().add(key, "a")
            pipe.expire(key, 3600)
            self.assertEqual(pipe.execute(), [1, 0, True])

    def test_pipeline_larger_than_the_sockets_buffers(self):
        pipe, text = self.r.pipeline(transaction=False), b"x" * (1 << 20)
        for _ in range(32):
            pipe.echo(text)
        self.assertTrue(pipe.execute() == [text] * 32)

    def test_count_min(self):
        cms = self.r.cms()
        self.assertTrue(cms.initbydim("a", 2000, 7) and cms.initbydim("sum", 2000, 7) and cms.initbyprob("p", 0.001, 0.01))
        self.assertEqual(cms.incrby("a", ["x", "y"], [5, 2]), [5, 2])
        self.assertTrue(cms.merge("sum", 1, ["a"], ["3"]))
        self.assertEqual(cms.query("sum", "x", "z"), [15, 0])
        self.assertEqual(field(cms.info("sum"), "count", "count"), 21)

    def test_top_k(self):
        topk = self.r.topk()
        self.assertTrue(topk.reserve("k", 2, 500, 5, 0.9))
        self.assertEqual(topk.add("k", "a", "a", "b"), [None] * 3)
        self.assertEqual(texts(topk.incrby("k", ["c"], [9])), ["b"])
        self.assertEqual(topk.query("k", "a", "b"), [1, 0])
        self.assertEqual(texts(topk.list("k", withcount=True)), ["c", 9, "a", 2])
        self.assertEqual(float(field(topk.info("k"), "decay", "decay")), 0.9)

    def test_hyperloglog(self):
        self.assertEqual([self.r.pfadd("a", 1, 2), self.r.pfadd("b", 2, 3)], [1, 1])
        self.assertTrue(self.r.pfmerge("both", "a", "b"))
        self.assertEqual(self.r.pfcount("both"), 3)

    def test_t_digest(self):
        td = self.r.tdigest()
        self.assertTrue(td.create("a", 200) and td.add("a", [1, 2, 3, 4, 5]) and td.merge("k", 1, "a") and td.reset("a"))
        self.assertEqual([td.min("k"), td.max("k"), td.trimmed_mean("k", 0.2, 0.8)], [1, 5, 3])
        self.assertEqual([td.quantile("k", 0.5), td.cdf("k", 3)], [[3], [0.5]])
        self.assertEqual([td.rank("k", 2), td.revrank("k", 2), td.byrank("k", 1), td.byrevrank("k", 1)], [[1], [3], [2], [4]])
        self.assertEqual(field(td.info("k"), "compression", "Compression"), 200)

    def test_scripts(self):
        add = self.r.register_script("return redis.call('BF.MADD', KEYS[1], unpack(ARGV))")
        self.assertTrue(self.r.script_flush())
        self.assertEqual(add(keys=["k"], args=["a", 7, "a"]), [1, 1, 0])
        self.assertEqual(self.r.script_exists(add.sha), [True])
        self.assertTrue(self.r.script_flush())
        pipe = self.r.pipeline()
        add(keys=["k"], args=[7, "b"], client=pipe)
        self.assertEqual(pipe.execute(), [[0, 1]])

    def test_keys_and_server(self):
        self.r.bf().add("k", "a")
        self.assertEqual(list(self.r.scan_iter(_type="MBbloom--")), [b"k"])
        self.assertEqual(self.r.info()["db0"]["keys"], 1)
        self.assertIn(str(self.r.client_id()), [client["id"] for client in self.r.client_list()])
        self.assertEqual(self.r.config_get("maxclients"), {"maxclients": "10000"})
        self.assertEqual(self.r.command()["bf.add"]["arity"], 3)


unittest.main()
